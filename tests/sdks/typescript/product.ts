// Calls product_app.py and the shop. It must pass strict tsc and run.
import assert from "node:assert/strict";
import { createTRPCClient, httpLink, isTRPCClientError } from "@trpc/client";
import superjson from "superjson";
import * as shopSdk from "@corner/shop";
import { CafeDeskError, Client, ConflictError, parseEvent, type Reason, TenantRpcError } from "cafe-desk-client";
import type { AppRouter } from "cafe-desk-client/trpc";

// The desk has no variables of its own here, so it reads TENANTRPC_*. The shop has its own.
const [desk, shop] = [new Client(), new shopSdk.Client()];
const text: string = (await desk.tickets.comments.add({ text: "a" })).text;
assert.deepEqual([text, await shop.orders.lines.add({ item: "tea" })], ["a", { item: "TEA" }]);

const tickets = await Promise.resolve(desk.tickets);
assert.equal(await (await Promise.resolve(tickets.class)).then.constructor.import(), "tickets.class.then.constructor.import");
assert.equal(await tickets.savedReplies.import(), "tickets.savedReplies.import");
assert.equal(await tickets.iterate.import(), "tickets.iterate.import");
assert.equal(await desk.batch_.query.import(), "batch.query.import");

const [added, closed, locked] = await desk.batch(({ tickets: { comments } }) => [
  comments.add({ text: "b" }),
  comments.add({ text: "closed" }),
  comments.add({ text: "locked" }),
]);
assert.equal(added.status === "fulfilled" && added.value.text, "b");
assert.ok(closed.status === "rejected" && closed.reason instanceof ConflictError);
assert.ok(locked.status === "rejected" && locked.reason instanceof ConflictError);
const reasons: Reason[] = [closed.reason.reason, locked.reason.reason];
assert.deepEqual(reasons, ["TICKET_CLOSED", "TICKET_LOCKED"]);
assert.ok(TenantRpcError === CafeDeskError && closed.reason instanceof CafeDeskError);
assert.equal(closed.reason instanceof shopSdk.CornerShopError, false);

const { TENANTRPC_URL, TENANTRPC_API_KEY = "", TENANTRPC_ORG_ID = "" } = process.env;
const headers = { "X-API-Key": TENANTRPC_API_KEY, "X-Organization-ID": TENANTRPC_ORG_ID };
const trpc = createTRPCClient<AppRouter>({
  links: [httpLink({ url: `${TENANTRPC_URL}/api/trpc`, headers, transformer: superjson })],
});
assert.equal(await trpc.tickets.property.str.import.query(), "tickets.property.str.import");
assert.equal(await trpc.batch.query.import.query(), "batch.query.import");
const thrown: unknown = await trpc.tickets.comments.add.mutate({ text: "closed" }).catch((error: unknown) => error);
assert.ok(isTRPCClientError<AppRouter>(thrown) && thrown.data?.reason === "TICKET_CLOSED");

const payment = { method: { kind: "cash" }, receipt: { by: "email" } } as const;
assert.deepEqual(await desk.values.pay(payment), payment);

const data = { ticket: 7, closedAt: new Date("2030-01-31T09:00:00Z") };
const body = { type: "ticket.closed", timestamp: data.closedAt, organizationId: "org_1", data };
const hook = parseEvent(JSON.stringify(body));
assert.equal(hook?.type === "ticket.closed" && hook.data.closedAt.getTime(), data.closedAt.getTime());
assert.equal(parseEvent(JSON.stringify({ ...body, type: "key.created" })), undefined);

export async function mistakes(error: unknown) {
  // @ts-expect-error: misspelt
  if (parseEvent("")?.type === "ticket.clsoed") return;
  // @ts-expect-error: misspelt
  if (error instanceof ConflictError && error.reason === "TICKET_CLSOED") return;
  // @ts-expect-error: misspelt
  if (isTRPCClientError<AppRouter>(error) && error.data?.reason === "TICKET_CLSOED") return;
  // @ts-expect-error: the server needs the discriminator
  await desk.values.pay({ ...payment, method: {} });
  // @ts-expect-error: and one that a function reads
  await trpc.values.pay.query({ ...payment, receipt: {} });
  // @ts-expect-error: left out
  desk.chat;
}

// With a URL of its own and no key, the shop is not sent the desk's key.
delete process.env["CORNER_SHOP_API_KEY"];
await assert.rejects(new shopSdk.Client().auth.whoami(), { reason: "AUTH_MISSING_KEY" });
console.log("passed");
