import assert from "node:assert/strict";
import { Client, HTTPTransport, JSONRPCError, RequestManager } from "@open-rpc/client-js";

const { TENANTRPC_URL, TENANTRPC_API_KEY, TENANTRPC_ORG_ID } = process.env;

function connect(key) {
  const headers = { "X-API-Key": key, "X-Organization-ID": TENANTRPC_ORG_ID };
  return new Client(new RequestManager([new HTTPTransport(`${TENANTRPC_URL}/rpc`, { headers })]));
}

async function refusal(call) {
  const error = await call.catch((thrown) => thrown);
  assert.ok(error instanceof JSONRPCError, error);
  return [error.code, error.data.reason];
}

const client = connect(TENANTRPC_API_KEY);
const { methods } = await client.request({ method: "rpc.discover" });
assert.ok(methods.some(({ name }) => name === "apiKeys.create"));

const key = await client.request({ method: "apiKeys.create", params: { name: "CI", rateLimitMax: 1 } });
assert.equal((await client.request({ method: "apiKeys.get", params: [key.id] })).name, "CI");
await client.notify({ method: "persona.create", params: { name: "notified" } });

client.startBatch();
const batch = [client.request({ method: "persona.list" }), client.request({ method: "auth.whoami" })];
client.stopBatch();
const [personas, me] = await Promise.all(batch);
assert.deepEqual([personas.items[0].name, me.organizationId], ["notified", TENANTRPC_ORG_ID]);

const limited = connect(key.key);
await limited.request({ method: "auth.whoami" });
assert.deepEqual(await refusal(limited.request({ method: "auth.whoami" })), [-32029, "RATE_LIMIT_EXCEEDED"]);
assert.deepEqual(await refusal(connect("wrong").request({ method: "auth.whoami" })), [-32001, "AUTH_INVALID_KEY"]);
assert.deepEqual(await refusal(client.request({ method: "apiKeys.get", params: {} })), [-32602, "INVALID_INPUT"]);
console.log("passed");
