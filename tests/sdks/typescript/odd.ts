// Calls odd_procedures.py. It must pass strict tsc and run.
import assert from "node:assert/strict";
import { createTRPCClient, httpLink } from "@trpc/client";
import superjson from "superjson";
import { Client, type OddEchoParams, RequestTimeoutError, type types } from "tenantrpc-client";
import type { AppRouter } from "tenantrpc-client/trpc";

const at = new Date("2030-01-31T09:00:00Z");
const someone: types.PersonInput = { fullName: "a", joined: null, referredBy: { fullName: "b", joined: { at }, referredBy: null } };
const sent: OddEchoParams = {
  snake_case: 1,
  snakeCase: 2,
  from: "from",
  self: "self",
  str: "str",
  list: ["list"],
  json: "json",
  model_config: "config",
  '2 odd-"name"': "spaced",
  ["__proto__"]: at,
  größe: 1.5,
  date: "2030-01-31",
  lasts: "PT1M30S",
  uid: "00000000-0000-0000-0000-000000000005",
  price: "0.10",
  colour: "red",
  pet: { kind: "dog", seenAt: at.toISOString() },
  pets: [{ kind: "cat", seenAt: at }, { kind: "dog", seenAt: at.toISOString() }],
  pair: [1, { at }],
  client: { at: "2030-01-31" } satisfies types.Client,
  person: someone,
  byName: { at: someone },
  times: { constructor: at },
  nest: [[{ at }]],
  free: { at: at.toISOString() },
  either: "5",
  empty: {},
};
const client = new Client();
const got = await client.odd.echo(sent);
assert.deepEqual(got, { ...sent, level: 1, due: "2030-01-31" });
const level: 1 | 2 = got.level;
assert.equal(level, 1);

const numbers: number[] = [];
for await (const number of client.odd.iterate_({ upTo: 2 })) numbers.push(number);
assert.deepEqual(numbers, [0, 1, 2]);
assert.deepEqual(await client.odd.iterate(), [new Date("2030-01-31T00:00:00Z"), null]);
assert.deepEqual([await client.batch_.int(), await client.then_.delete()], [7, null]);
assert.deepEqual([await client.class.import(), await client.property.new()], ["b", "b"]);

const events: (Date | string)[] = [];
await assert.rejects(async () => {
  for await (const event of client.odd.watch({ timeoutMs: 3000 })) events.push(event.seenAt);
}, RequestTimeoutError);
assert.deepEqual(events, ["a\u2028b\n\ndata: 😀".repeat(20_000), at]);
// More streams than a key may have open: leaving one closes it.
for (let opened = 0; opened < 3; opened++) for await (const _ of client.odd.watch()) break;

const { TENANTRPC_URL, TENANTRPC_API_KEY = "", TENANTRPC_ORG_ID = "" } = process.env;
const headers = { "X-API-Key": TENANTRPC_API_KEY, "X-Organization-ID": TENANTRPC_ORG_ID };
const links = [httpLink<AppRouter>({ url: `${TENANTRPC_URL}/api/trpc`, headers, transformer: superjson })];
const choice: "a" | "b" | null = await createTRPCClient<AppRouter>({ links }).class.import.query();
assert.equal(choice, "b");

export const plainEvents = () =>
  createTRPCClient<AppRouter>({ links }).odd.watch.subscribe(undefined, { onData: (event) => event.seenAt });

console.log("passed");
