import assert from "node:assert/strict";
import jayson from "jayson/promise/index.js";

const { TENANTRPC_URL, TENANTRPC_API_KEY, TENANTRPC_ORG_ID } = process.env;

function connect(key) {
  const { hostname, port } = new URL(TENANTRPC_URL);
  const headers = { "X-API-Key": key, "X-Organization-ID": TENANTRPC_ORG_ID };
  // jayson reads an error only under status 200.
  return jayson.Client.http({ hostname, port, path: "/rpc?status=200", headers });
}

const refusal = ({ error }) => [error.code, error.data.reason];

const client = connect(TENANTRPC_API_KEY);
const { result: key } = await client.request("apiKeys.create", { name: "CI", rateLimitMax: 1 });
assert.equal((await client.request("apiKeys.get", [key.id])).result.name, "CI");
assert.equal(await client.request("persona.create", { name: "notified" }, null), undefined);

const batch = ["persona.list", "no.such"].map((method) => client.request(method, {}, undefined, false));
const [personas, unknown] = await client.request(batch);
assert.deepEqual([personas.id, personas.result.items[0].name], [batch[0].id, "notified"]);
assert.deepEqual(refusal(unknown), [-32601, "METHOD_NOT_FOUND"]);

const limited = connect(key.key);
assert.equal((await limited.request("auth.whoami", [])).result.keyId, key.id);
assert.deepEqual(refusal(await limited.request("auth.whoami", [])), [-32029, "RATE_LIMIT_EXCEEDED"]);
assert.deepEqual(refusal(await connect("wrong").request("auth.whoami", [])), [-32001, "AUTH_INVALID_KEY"]);
console.log("passed");
