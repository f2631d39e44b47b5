// usage: node subscription.mjs PATH
import assert from "node:assert/strict";
import { subscribe } from "./subscribing.mjs";

const [path] = process.argv.slice(2);
const at = "2030-01-31T09:00:00.000Z";

const { events, error } = await subscribe(path, "clock.ticks", { count: 2 });
assert.ifError(error);
assert.deepEqual(events, [0, 1].map((number) => ({ number, at: path === "/api/trpc" ? new Date(at) : at })));

for (const [reason, name, input, options] of [
  ["AUTH_INVALID_KEY", "clock.ticks", { count: 1 }, { key: "wrong" }],
  ["INVALID_INPUT", "clock.ticks", { count: "two" }],
  ["BODY_TOO_LARGE", "clock.ticks", { count: "x".repeat(2 ** 15) }],
  ["METHOD_NOT_FOUND", "no.such"],
  ["METHOD_NOT_ALLOWED", "auth.whoami"],
]) {
  const refused = await subscribe(path, name, input, options);
  assert.deepEqual([refused.error?.data?.reason, refused.lastEventIds.length], [reason, 1]);
}
console.log("passed");
