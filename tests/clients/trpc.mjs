// usage: node trpc.mjs LINK PATH
import assert from "node:assert/strict";
import * as trpc from "@trpc/client";
import superjson from "superjson";

const [link, path] = process.argv.slice(2);
const { TENANTRPC_URL, TENANTRPC_API_KEY, TENANTRPC_ORG_ID } = process.env;
const transformed = path === "/api/trpc";

function connect(key, options = {}) {
  const headers = { "X-Organization-ID": TENANTRPC_ORG_ID, ...(key && { "X-API-Key": key }) };
  const transformer = transformed ? superjson : undefined;
  return trpc.createTRPCClient({ links: [trpc[link]({ url: TENANTRPC_URL + path, headers, transformer, ...options })] });
}

async function reasons(...calls) {
  return (await Promise.allSettled(calls)).map(({ reason: error }) => {
    if (!error) return "OK";
    assert.ok(error instanceof trpc.TRPCClientError, error);
    assert.match(error.data?.requestId ?? error.message, /^req_/);
    return error.data.reason;
  });
}

const api = connect(TENANTRPC_API_KEY);
assert.equal((await api.auth.whoami.query()).organizationId, TENANTRPC_ORG_ID);
assert.equal((await connect(TENANTRPC_API_KEY, { methodOverride: "POST" }).auth.whoami.query()).role, "admin");
assert.equal((await api.organization.update.mutate()).id, TENANTRPC_ORG_ID);

const expiresAt = new Date("2099-01-01T00:00:00.123Z");
const metadata = { "a.b": { constructor_: 1 }, list: [1, "two"] };
const key = await api.apiKeys.create.mutate({ name: "é + & 😀", expiresAt, metadata, rateLimitMax: 2 });
assert.deepEqual(key.expiresAt, transformed ? expiresAt : expiresAt.toISOString());
const kept = await api.apiKeys.update.mutate({ id: key.id, expiresAt: undefined });
assert.deepEqual([kept.name, kept.expiresAt, kept.metadata], ["é + & 😀", key.expiresAt, metadata]);
assert.equal((await api.apiKeys.update.mutate({ id: key.id, expiresAt: null })).expiresAt, null);

const [keys, got] = await Promise.all([api.apiKeys.list.query(), api.apiKeys.get.query({ id: key.id })]);
assert.deepEqual(keys[1], got);
assert.equal(got.createdAt instanceof Date, transformed);

assert.deepEqual(
  await reasons(api.auth.whoami.query(), api.no.such.query(), api.persona.get.query({ id: 5 }), api.persona.get.query({ id: "x" })),
  ["OK", "METHOD_NOT_FOUND", "INVALID_INPUT", "NOT_FOUND"],
);
assert.deepEqual(await reasons(api.persona.create.mutate({ name: "p" }), api.persona.create.mutate()), ["OK", "INVALID_INPUT"]);
assert.deepEqual(await reasons(api.persona.create.query({ name: "p" })), ["METHOD_NOT_ALLOWED"]);
assert.deepEqual(await reasons(api.persona.create.mutate({ name: "x".repeat(2 ** 20) })), ["BODY_TOO_LARGE"]);
assert.deepEqual(await reasons(api.persona.get.query({ id: "x".repeat(2 ** 15) })), ["BODY_TOO_LARGE"]);

const nobody = connect(undefined);
assert.deepEqual(await reasons(nobody.auth.whoami.query(), nobody.apiKeys.list.query()), ["AUTH_MISSING_KEY", "AUTH_MISSING_KEY"]);

const limited = connect(key.key);
assert.deepEqual((await reasons(...[1, 2, 3].map(() => limited.auth.whoami.query()))).sort(), ["OK", "OK", "RATE_LIMIT_EXCEEDED"]);
const { data } = await limited.auth.whoami.query().catch((error) => error);
assert.deepEqual([data.code, data.httpStatus, data.remaining, data.path], ["TOO_MANY_REQUESTS", 429, 0, "auth.whoami"]);
console.log("passed");
