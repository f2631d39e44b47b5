// A user's program, which must pass strict tsc and run.
import assert from "node:assert/strict";
import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import * as sdk from "tenantrpc-client";
import { Client, type IssuedKey, type Persona } from "tenantrpc-client";

const client = new Client();
const expiresAt = new Date("2099-01-01T00:00:00.123Z");

async function refused(call: Promise<unknown>, kind: typeof sdk.ApiError, reason: string): Promise<sdk.ApiError> {
  const error = await call.catch((thrown: unknown) => thrown);
  if (!(error instanceof kind)) throw new Error(`${String(error)} is no ${kind.name}`);
  assert.deepEqual([error.name, error.reason], [kind.name, reason]);
  assert.match(error.requestId ?? "", /^req_/);
  return error;
}

async function all<Item>(items: AsyncIterable<Item>): Promise<Item[]> {
  const found = [];
  for await (const item of items) found.push(item);
  return found;
}

// Keys
const metadata = { createdAt: "2030-01-31T09:00:00.000Z", text: "é 😀" };
const key: IssuedKey = await client.apiKeys.create({ name: "CI", expiresAt, metadata });
assert.deepEqual([key.expiresAt, key.metadata], [expiresAt, metadata]);
assert.equal((await new Client({ apiKey: ` ${key.key}\n` }).auth.whoami()).keyId, key.id);
assert.deepEqual((await client.apiKeys.update({ id: key.id, expiresAt: undefined })).expiresAt, expiresAt);
await assert.rejects(client.apiKeys.update({ id: key.id, expiresAt: new Date("soon") }), /expiresAt.*Invalid Date/);
await assert.rejects(client.organization.update({ monthlyMessageLimit: NaN }), /monthlyMessageLimit.*NaN/);
assert.equal((await client.apiKeys.update({ id: key.id, expiresAt: null })).expiresAt, null);
assert.deepEqual((await client.apiKeys.list())[1]?.createdAt.getTime(), key.createdAt.getTime());
await client.apiKeys.revoke({ id: key.id });

// Errors
await refused(new Client({ apiKey: key.key }).auth.whoami(), sdk.UnauthorizedError, "AUTH_KEY_REVOKED");
await refused(new Client({ organizationId: "org_other" }).auth.whoami(), sdk.ForbiddenError, "ORG_MISMATCH");
await refused(client.apiKeys.get({ id: "key_unknown" }), sdk.NotFoundError, "NOT_FOUND");
// @ts-expect-error: no such role
await refused(client.apiKeys.create({ name: "x", role: "boss" }), sdk.BadRequestError, "INVALID_INPUT");
// @ts-expect-error: no name
const { issues } = await refused(client.apiKeys.create({}), sdk.BadRequestError, "INVALID_INPUT");
assert.deepEqual(issues[0]?.path, ["name"]);
assert.throws(() => new Client({ apiKey: "trk_a\nb" }), /^TypeError: apiKey \(or TENANTRPC_API_KEY\)/);
assert.throws(() => new Client({ url: "trk_in_the_wrong_place" }), /^TypeError: url \(or TENANTRPC_URL\)/);
await assert.rejects(client.auth.whoami({ signal: AbortSignal.abort(new Error("mine")) }), /mine/);

// Limits
const limitedKey = await client.apiKeys.create({ name: "limited", rateLimitMax: 2, rateLimitTimeWindow: 2000 });
const limited = new Client({ apiKey: limitedKey.key, maxRetries: 5 });
const three = await limited.batch((batch) => [1, 2, 3].map(() => batch.auth.whoami()));
assert.deepEqual(three.map(({ status }) => status), ["fulfilled", "fulfilled", "fulfilled"]);

const hourly = new Client({ apiKey: (await client.apiKeys.create({ name: "hourly", rateLimitMax: 1 })).key });
await hourly.auth.whoami();
const waiting = hourly.auth.whoami({ maxRetryWaitMs: Infinity, signal: AbortSignal.timeout(300) });
await assert.rejects(waiting, { name: "TimeoutError" });

const meteredKey = await client.apiKeys.create({ name: "metered", quota: { max: 1, period: "month" } });
const metered = new Client({ apiKey: meteredKey.key, maxRetryWaitMs: Infinity });
await metered.auth.whoami();
const quota = await refused(metered.auth.whoami(), sdk.TooManyRequestsError, "QUOTA_EXCEEDED");
assert.deepEqual([quota.httpStatus, quota.resetAt?.getUTCDate(), quota.data.limit], [429, 1, 1]);

// Batches and pages
await client.batch((batch) => ["a", "b", "c", "d"].map((name) => batch.persona.create({ name })));
const [made, missing] = await client.batch((batch) => [
  batch.persona.create({ name: "e" }),
  batch.apiKeys.get({ id: "key_unknown" }),
]);
assert.ok(made.status === "fulfilled" && made.value.createdAt.getTime() > 0);
assert.ok(missing.status === "rejected" && missing.reason instanceof sdk.NotFoundError);
assert.deepEqual(await client.batch(() => []), []);
const personas: Persona[] = await all(client.persona.iterate({ limit: 2 }));
assert.deepEqual(personas.map(({ name }) => name).sort(), ["a", "b", "c", "d", "e"]);

// Streams
const session = await client.chat.createSession({ personaId: personas[0]?.id ?? "" });
const [first, last] = await all(client.chat.streamMessage({ sessionId: session.id, message: "Hello?" }));
assert.ok(first?.type === "text" && last?.type === "done" && first.text === last.content);
await refused(all(client.chat.streamMessage({ sessionId: "ses_0", message: "?" })), sdk.NotFoundError, "NOT_FOUND");

// No server
const gone = createServer().listen(0, "127.0.0.1");
await once(gone, "listening");
const url = `http://127.0.0.1:${(gone.address() as AddressInfo).port}`;
await once(gone.close(), "close");
let tries = 0;
const lonely = new Client({ url, maxRetryWaitMs: 0, fetch: (...request) => (tries++, fetch(...request)) });
await assert.rejects(lonely.persona.create({ name: "never sent" }), { name: "TransportError", sent: false });
assert.equal(tries, 3);

console.log("passed");
