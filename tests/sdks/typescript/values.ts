// Sends pydantic's types to product_app.py: each comes back equal, or is refused with its field named.
import assert from "node:assert/strict";
import { createTRPCClient, httpLink } from "@trpc/client";
import superjson from "superjson";
import { Client, ConflictError } from "cafe-desk-client";
import type { AppRouter } from "cafe-desk-client/trpc";

const { values, tickets } = new Client();
const BIG = 2n ** 53n + 1n;

async function comeBack(samples: { [field: string]: unknown[] }) {
  for (const [field, each] of Object.entries(samples)) {
    for (const value of each) assert.deepEqual(Reflect.get(await values.echo({ [field]: value }), field), value, field);
  }
}

async function plain() {
  await comeBack({
    integer: [BIG, -(2n ** 63n), 2n ** 53n, Number.MAX_SAFE_INTEGER],
    integers: [{ '9007199254740993\\"': [1, BIG] }],
    real: [0.1, 0.12345678901234566, 2 ** 53 + 2, -1e20, 1e300],
    either: [BIG, 1.5],
    decimal: ["12345678901234567890.10"],
    text: ["9007199254740993", '\\" 9007199254740993 \\'],
    free: [{ a: [BIG, null, 1e300, "9007199254740993"] }],
    raw: ["é"],
    numbered: [{ 1: "a" }],
    until: [new Date("2030-01-31T09:00:00Z"), "never"],
  });
  assert.equal((await values.echo({ sentAs: 1 })).readAs, 1);
  assert.equal(await values.seen({ integer: BIG as unknown as number }), "9007199254740993");
  assert.equal(await values.seen({ blob: "ZTMwPQ==" }), "b'e30='");

  const refused: [object, string][] = [
    [{ integer: 2 ** 53 }, "integer"],
    [{ integers: { a: [1, -(2 ** 60)] } }, "integers.a.1"],
    [{ either: 2 ** 60 }, "either"],
    [{ decimal: 2 ** 60 }, "decimal"],
    [{ free: { a: 2 ** 60 } }, "free.a"],
    [{ free: [undefined] }, "free.0"],
    [{ real: Infinity }, "real"],
    [{ until: new Date("") }, "until"],
    [{ blob: new Uint8Array(1) }, "blob"],
  ];
  for (const [params, path] of refused) {
    await assert.rejects(values.seen(params), (error) => String(error).startsWith(`TypeError: The input's "${path}" `));
  }
  await assert.rejects(values.seen({ integer: 1e21 }), /integer: /);

  const read: unknown[] = [];
  for await (const item of tickets.iterate_()) read.push(item);
  await assert.rejects(async () => {
    for await (const event of tickets.comments.follow()) read.push(event);
  }, ConflictError);
  await tickets.comments.add({ text: "closed" }).catch((error: ConflictError) => read.push(error.data["ticket"]));
  assert.deepEqual(read, [0, BIG, BIG, BIG]);
}

async function asPydanticWrites() {
  await comeBack({ blob: ["ZTMwPQ=="], encoded: ["ZTMwPQ=="] });
  assert.deepEqual(await values.bill({ due: "2030-01-31" }), { due: "2030-01-31" });
  const naive = new Date("2030-01-31T09:00:00Z");
  assert.deepEqual(await values.written(), { picture: "iVBORw==", lasts: 90, stamp: "31/01/2030", naive, size: 4 });

  const { TENANTRPC_URL, TENANTRPC_API_KEY = "", TENANTRPC_ORG_ID = "" } = process.env;
  const headers = { "X-API-Key": TENANTRPC_API_KEY, "X-Organization-ID": TENANTRPC_ORG_ID };
  const links = [httpLink<AppRouter>({ url: `${TENANTRPC_URL}/api/trpc`, headers, transformer: superjson })];
  assert.equal((await createTRPCClient<AppRouter>({ links }).tickets.list.query()).nextCursor, BIG);
}

await (process.argv[2] === "plain" ? plain() : asPydanticWrites());
console.log("passed");
