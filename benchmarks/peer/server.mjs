// The peer: auth.whoami on tRPC, with Better Auth's API keys in MongoDB.
// usage: node server.mjs PORT MONGO_URL KEY_COUNT KEYS_FILE
import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import { apiKey } from "@better-auth/api-key";
import { initTRPC, TRPCError } from "@trpc/server";
import { createHTTPServer } from "@trpc/server/adapters/standalone";
import { betterAuth } from "better-auth";
import { mongodbAdapter } from "better-auth/adapters/mongodb";
import { MongoClient } from "mongodb";
import superjson from "superjson";

const [port, mongoUrl, keyCount, keysFile] = process.argv.slice(2);
const secret = () => randomBytes(32).toString("hex");

// The index and deferred updates are the fastest settings that still limit each key.
const database = new MongoClient(mongoUrl).db("peer");
await database.collection("apikey").createIndex({ key: 1 });
const rateLimit = { enabled: true, maxRequests: 1e9, timeWindow: 60 * 60 * 1000 };
const { api } = betterAuth({
  database: mongodbAdapter(database),
  plugins: [apiKey({ rateLimit, deferUpdates: true })],
  secret: secret(),
  baseURL: `http://127.0.0.1:${port}`,
  emailAndPassword: { enabled: true },
  logger: { disabled: true },
  telemetry: { enabled: false },
});

async function writeKeys() {
  const account = { name: "bench", email: "bench@example.com", password: secret() };
  const tenant = (await api.signUpEmail({ body: account })).user.id;
  let lines = "";
  for (let made = 0; made < Number(keyCount); made++) {
    const { key } = await api.createApiKey({ body: { name: "bench", userId: tenant } });
    lines += `${key} ${tenant}\n`;
  }
  writeFileSync(keysFile, lines);
}

async function whoami({ ctx: headers }) {
  const { valid, key } = await api.verifyApiKey({ body: { key: headers["x-api-key"] ?? "" } });
  if (!valid) throw new TRPCError({ code: "UNAUTHORIZED" });
  if (headers["x-organization-id"] !== key.referenceId) throw new TRPCError({ code: "FORBIDDEN" });
  return { organizationId: key.referenceId, keyId: key.id };
}

await writeKeys();
const { router, procedure } = initTRPC.create({ transformer: superjson });
createHTTPServer({
  router: router({ auth: { whoami: procedure.query(whoami) } }),
  createContext: ({ req }) => req.headers,
  basePath: "/api/trpc/",
}).listen(Number(port), "127.0.0.1");
