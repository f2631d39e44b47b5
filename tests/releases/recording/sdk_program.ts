// A program that uses the TypeScript SDK, with the server and an admin key in the TENANTRPC_* variables.
import assert from "node:assert/strict";
import { ApiError, Client, type IssuedKey, NotFoundError, TooManyRequestsError } from "tenantrpc-client";

async function refusal(kind: typeof ApiError, call: Promise<unknown>): Promise<string> {
  const error = await call.catch((thrown: unknown) => thrown);
  if (!(error instanceof kind)) throw new Error(`${String(error)} is no ${kind.name}`);
  return error.reason;
}

async function all<Item>(items: AsyncIterable<Item>): Promise<Item[]> {
  const found = [];
  for await (const item of items) found.push(item);
  return found;
}

const client = new Client();
assert.equal((await client.auth.whoami()).organizationId, (await client.organization.get()).id);

const expiresAt = new Date("2099-01-01T00:00:00.123Z");
const made: IssuedKey = await client.apiKeys.create({ name: "Program", rateLimitMax: 1, expiresAt });
assert.deepEqual(made.expiresAt, expiresAt);
assert.ok((await client.apiKeys.verify({ key: made.key })).valid);
const limited = new Client({ apiKey: made.key, maxRetries: 0 });
assert.equal(await refusal(TooManyRequestsError, limited.auth.whoami()), "RATE_LIMIT_EXCEEDED");
await client.apiKeys.revoke({ id: made.id });
assert.equal(await refusal(ApiError, limited.auth.whoami()), "AUTH_KEY_REVOKED");

const { token } = await client.auth.createToken({ scopes: ["chat"], subject: "visitor" });
assert.deepEqual((await new Client({ apiKey: token }).auth.whoami()).scopes, ["chat"]);

const persona = await client.persona.create({ name: "a" }, { idempotencyKey: "once" });
assert.deepEqual(await client.persona.create({ name: "a" }, { idempotencyKey: "once" }), persona);
const [second, missing] = await client.batch((batch) => [
  batch.persona.create({ name: "b" }),
  batch.persona.get({ id: "per_none" }),
]);
assert.ok(second.status === "fulfilled" && second.value.name === "b");
assert.ok(missing.status === "rejected" && missing.reason instanceof NotFoundError);
const personas = await all(client.persona.iterate({ limit: 1 }));
assert.deepEqual(personas.map(({ name }) => name).sort(), ["a", "b"]);

const source = await client.sources.create({ personaId: persona.id, title: "Hours", text: "We open at nine." });
const chat = await client.chat.createSession({ personaId: persona.id });
const done = (await all(client.chat.streamMessage({ sessionId: chat.id, message: "When do you open?" }))).at(-1);
assert.ok(done?.type === "done");
assert.equal(done.citations[0]?.sourceId, source.id);

console.log("done");
