// tRPC's own client, typed by AppRouter. It must pass strict tsc and run.
import assert from "node:assert/strict";
import { QueryClient } from "@tanstack/react-query";
import { createTRPCClient, httpBatchLink, httpSubscriptionLink, isTRPCClientError } from "@trpc/client";
import type { inferRouterOutputs } from "@trpc/server";
import { createTRPCOptionsProxy } from "@trpc/tanstack-react-query";
import { EventSource, type FetchLike } from "eventsource";
import superjson from "superjson";
import type { AppRouter, PlainAppRouter } from "tenantrpc-client/trpc";

const { TENANTRPC_URL: url, TENANTRPC_API_KEY = "", TENANTRPC_ORG_ID = "" } = process.env;
const headers = { "X-API-Key": TENANTRPC_API_KEY, "X-Organization-ID": TENANTRPC_ORG_ID };
const trpc = createTRPCClient<AppRouter>({
  links: [httpBatchLink({ url: `${url}/api/trpc`, headers, transformer: superjson })],
});
const plain = createTRPCClient<PlainAppRouter>({ links: [httpBatchLink({ url: `${url}/trpc`, headers })] });

const expiresAt = new Date("2099-01-01T00:00:00Z");
const made = await trpc.apiKeys.create.mutate({ name: "CI", expiresAt });
const keys: inferRouterOutputs<AppRouter>["apiKeys"]["list"] = await trpc.apiKeys.list.query();
const expiry: Date | null | undefined = keys.find(({ id }) => id === made.id)?.expiresAt;
assert.deepEqual(expiry, expiresAt);
const text: string | null = (await plain.apiKeys.get.query({ id: made.id })).expiresAt;
assert.equal(text, expiresAt.toISOString());

const error: unknown = await trpc.apiKeys.get.query({ id: "key_unknown" }).catch((thrown: unknown) => thrown);
assert.equal(isTRPCClientError<AppRouter>(error) && error.data?.reason, "NOT_FOUND");

const withKey: FetchLike = (to, init) => fetch(to, { ...init, headers: { ...init?.headers, ...headers } });
const streaming = createTRPCClient<AppRouter>({
  links: [
    httpSubscriptionLink({ url: `${url}/api/trpc`, transformer: superjson, EventSource, eventSourceOptions: { fetch: withKey } }),
  ],
});
const persona = await trpc.persona.create.mutate({ name: "Support" });
const session = await trpc.chat.createSession.mutate({ personaId: persona.id });
const mode = await new Promise<"model" | "retrieval">((resolve, onError) =>
  streaming.chat.streamMessage.subscribe(
    { sessionId: session.id, message: "Hello?" },
    { onData: ({ data }) => data.type === "done" && resolve(data.mode), onError },
  ),
);
assert.equal(mode, "retrieval");
await assert.rejects(trpc.session.me.query(), /dashboard/);

const queryClient = new QueryClient();
const options = createTRPCOptionsProxy<AppRouter>({ client: trpc, queryClient });
const paged = options.persona.list.infiniteQueryOptions({ limit: 1 }, { getNextPageParam: (page) => page.nextCursor });
assert.equal((await queryClient.fetchInfiniteQuery(paged)).pages[0]?.items[0]?.name, "Support");

export async function mistakes() {
  // @ts-expect-error: a limit is a number
  options.persona.list.infiniteQueryOptions({ limit: "1" }, { getNextPageParam: () => null });
  // @ts-expect-error: a name is text
  await trpc.apiKeys.create.mutate({ name: 5 });
  // @ts-expect-error: it needs an input
  await trpc.apiKeys.get.query();
  // @ts-expect-error: no such field
  await trpc.apiKeys.list.query({ revoked: true });
  // @ts-expect-error: it is a mutation
  await trpc.apiKeys.create.query({ name: "CI" });
  // @ts-expect-error: no such procedure
  await trpc.apiKeys.remove.mutate({ id: "" });
  // @ts-expect-error: a time is a Date
  (await trpc.apiKeys.list.query())[0]?.createdAt.toUpperCase();
  // @ts-expect-error: the transformer is missing
  createTRPCClient<AppRouter>({ links: [httpBatchLink({ url: "" })] });
}

console.log("passed");
