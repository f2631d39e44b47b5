// The peer: three of the product's calls on tRPC, with Better Auth's API keys in MongoDB.
// usage: node server.mjs PORT MONGO_URL KEY_COUNTS KEYS_FILE
// KEY_COUNTS is JSON: groups of tenants, each tenant as its number of keys. KEYS_FILE gets their keys.
import { randomBytes, randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { apiKey } from "@better-auth/api-key";
import { initTRPC, TRPCError } from "@trpc/server";
import { createHTTPServer } from "@trpc/server/adapters/standalone";
import { betterAuth } from "better-auth";
import { mongodbAdapter } from "better-auth/adapters/mongodb";
import { MongoClient } from "mongodb";
import superjson from "superjson";
import { z } from "zod";

const [port, mongoUrl, keyCounts, keysFile] = process.argv.slice(2);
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

const personas = database.collection("personas");
const sessions = database.collection("chatSessions");
await sessions.createIndex({ tenant: 1, personaId: 1, _id: 1 });

async function makeTenant(keyCount) {
  const account = { name: "bench", email: `${randomUUID()}@example.com`, password: secret() };
  const userId = (await api.signUpEmail({ body: account })).user.id;
  const permissions = { personas: ["read", "write"], chat: ["write"] };
  const callers = [];
  while (callers.length < keyCount) {
    const { key } = await api.createApiKey({ body: { name: "bench", userId, permissions } });
    callers.push(`${key} ${userId}`);
  }
  return callers;
}

const { router, procedure } = initTRPC.create({ transformer: superjson });

const withKey = (permissions) =>
  procedure.use(async ({ ctx: { headers }, next }) => {
    const { valid, key } = await api.verifyApiKey({ body: { key: headers["x-api-key"] ?? "", permissions } });
    if (!valid) throw new TRPCError({ code: "UNAUTHORIZED" });
    if (headers["x-organization-id"] !== key.referenceId) throw new TRPCError({ code: "FORBIDDEN" });
    return next({ ctx: { tenant: key.referenceId, keyId: key.id } });
  });

async function requirePersona(tenant, id, options) {
  const persona = await personas.findOne({ _id: id, tenant }, options);
  if (!persona) throw new TRPCError({ code: "NOT_FOUND" });
  return persona;
}

async function insert(collection, tenant, fields) {
  const document = { _id: randomUUID(), tenant, ...fields, createdAt: new Date() };
  await collection.insertOne(document);
  return document;
}

const shown = ({ _id, tenant, ...fields }) => ({ id: _id, ...fields });
const id = z.string().max(128);
const name = z.string().trim().min(1).max(200);

const appRouter = router({
  auth: { whoami: withKey().query(({ ctx }) => ({ organizationId: ctx.tenant, keyId: ctx.keyId })) },
  persona: {
    create: withKey({ personas: ["write"] })
      .input(z.object({ name, instructions: z.string().max(20_000).nullish() }))
      .mutation(async ({ ctx, input }) => shown(await insert(personas, ctx.tenant, input))),
    get: withKey({ personas: ["read"] })
      .input(z.object({ id }))
      .query(async ({ ctx, input }) => shown(await requirePersona(ctx.tenant, input.id))),
  },
  chat: {
    createSession: withKey({ chat: ["write"] })
      .input(z.object({ personaId: id, title: name.nullish() }))
      .mutation(async ({ ctx, input }) => {
        await requirePersona(ctx.tenant, input.personaId, { projection: { _id: 1 } });
        return shown(await insert(sessions, ctx.tenant, input));
      }),
  },
});

const groups = JSON.parse(keyCounts).map((counts) => Promise.all(counts.map(makeTenant)));
writeFileSync(keysFile, JSON.stringify(await Promise.all(groups)));
createHTTPServer({
  router: appRouter,
  createContext: ({ req }) => ({ headers: req.headers }),
  basePath: "/api/trpc/",
}).listen(Number(port), "127.0.0.1");
