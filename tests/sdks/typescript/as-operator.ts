// An operator's program, which must pass strict tsc and run.
import assert from "node:assert/strict";
import { type BillingBucket, Client, ConflictError } from "tenantrpc-operator-client";

// The variables of a tenant's client are set too.
assert(process.env.TENANTRPC_ORG_ID && process.env.TENANTRPC_API_KEY);

const client = new Client();
await client.plans.set({ id: "free", limits: { quota: { max: 9, period: "lifetime" } } });
for (const name of ["Acme", "Globex"]) {
  const { key } = await client.orgs.create({ name, plan: "free" });
  assert(key && (await client.keys.verify({ key })).plan === "free");
}

const names: string[] = [];
for await (const { name } of client.orgs.iterate({ plan: "free", limit: 1 })) names.push(name);
assert.deepEqual(names, ["Acme", "Globex"]);
const buckets: BillingBucket[] = [];
for await (const bucket of client.usage.iterate({ limit: 1 })) buckets.push(bucket);
assert.deepEqual(buckets.map(({ units, start }) => [units, start instanceof Date]), [[1, true], [1, true]]);
await assert.rejects(client.plans.delete({ id: "free" }), ConflictError);

const [url, apiKey] = [`${process.env.TENANTRPC_URL}/operator/rpc`, process.env.TENANTRPC_OPERATOR_KEY];
delete process.env.TENANTRPC_OPERATOR_KEY;
// @ts-expect-error: the operator's client takes no organization.
assert.equal((await new Client({ url, apiKey, organizationId: "org_1" }).plans.list()).length, 1);
await assert.rejects(new Client().plans.list(), { reason: "AUTH_MISSING_KEY" });
console.log("passed");
