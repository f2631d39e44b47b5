// Each option of tRPC's three HTTP links, and TanStack's paged queries, on both routes.
import assert from "node:assert/strict";
import { QueryClient } from "@tanstack/react-query";
import * as trpc from "@trpc/client";
import { createTRPCOptionsProxy } from "@trpc/tanstack-react-query";
import superjson, { SuperJSON } from "superjson";
import WebSocket from "ws";
import { runChecks } from "./checks.mjs";

const { TENANTRPC_URL, TENANTRPC_API_KEY, TENANTRPC_ORG_ID } = process.env;
const headers = { "X-API-Key": TENANTRPC_API_KEY, "X-Organization-ID": TENANTRPC_ORG_ID };
const times = (count, make) => Promise.all(Array.from({ length: count }, (_, at) => make(at)));
const refusal = (call) => call.then(() => assert.fail("it was not refused"), (error) => error);

function checksOf(path, link) {
  const url = TENANTRPC_URL + path;
  const transformer = path === "/api/trpc" ? superjson : undefined;
  let requests = [];
  const recording = (to, init) => (requests.push({ to, ...init }), fetch(to, init));
  const linkWith = (options, kind = link) => trpc[kind]({ url, headers, transformer, fetch: recording, ...options });
  const through = (...links) => ((requests = []), trpc.createTRPCClient({ links }));
  const connect = (options) => through(linkWith(options));

  // Queries, a mutation and a refusal.
  const works = (options) => async () => {
    const api = connect(options);
    const [who, page] = await Promise.all([api.auth.whoami.query(), api.shelf.books.list_all.query({ limit: 1 })]);
    assert.deepEqual([who.organizationId, page.items], [TENANTRPC_ORG_ID, [0]]);
    assert.equal((await api.organization.update.mutate({ name: "Renamed" })).name, "Renamed");
    assert.equal((await refusal(api.persona.get.query({ id: "x" }))).data.reason, "NOT_FOUND");
    const nobody = connect({ ...options, headers: {} });
    assert.equal((await refusal(nobody.auth.whoami.query())).data.reason, "AUTH_MISSING_KEY");
  };

  async function pages(choose, input, options) {
    const queryClient = new QueryClient();
    const list = choose(createTRPCOptionsProxy({ client: connect(), queryClient }));
    const paging = list.infiniteQueryOptions(input, { getNextPageParam: (page) => page.nextCursor, ...options });
    return (await queryClient.fetchInfiniteQuery({ ...paging, pages: 10 })).pages.map(({ items }) => items);
  }

  const ofEveryLink = {
    "a URL object": works({ url: new URL(url) }),
    "a trailing slash": works({ url: `${url}/` }),
    "two trailing slashes": works({ url: `${url}//` }),
    "a query in the URL": works({ url: `${url}?client=web` }),
    methodOverride: works({ methodOverride: "POST" }),
    "pathSeparator ~": works({ pathSeparator: "~" }),
    "pathSeparator -": works({ pathSeparator: "-" }),
    "pathSeparator _": async () => assert.equal((await connect({ pathSeparator: "_" }).auth.whoami.query()).role, "admin"),
    "headers from a function": works({ headers: async () => new Headers(headers) }),
    "headers that name other types": works({ headers: { ...headers, Accept: "*/*", "Content-Type": "text/plain" } }),
    "a transformer in two halves": works({ transformer: transformer && { input: superjson, output: superjson } }),
    async "null and undefined input"() {
      for (const api of [connect(), connect({ methodOverride: "POST" })]) {
        const inputs = [undefined, null, {}, { cursor: null }, { cursor: undefined }];
        for (const page of await Promise.all(inputs.map((input) => api.persona.list.query(input)))) {
          assert.equal(page.items.length, 3);
        }
        assert.equal((await api.auth.whoami.query(null)).role, "admin");
        assert.equal((await api.organization.update.mutate(null)).id, TENANTRPC_ORG_ID);
      }
    },
    async retryLink() {
      const retry = ({ error, attempts }) => error.data.reason === "NOT_FOUND" && attempts < 3;
      await refusal(through(trpc.retryLink({ retry }), linkWith()).persona.get.query({ id: "x" }));
      assert.equal(requests.length, 3);
    },
    async splitLink() {
      const condition = (op) => op.context.alone === true;
      const api = through(trpc.splitLink({ condition, true: linkWith({}, "httpLink"), false: linkWith() }));
      const found = await times(2, (at) => api.auth.whoami.query(undefined, { context: { alone: at === 0 } }));
      assert.deepEqual([found[0], requests.length], [found[1], 2]);
    },
    async infiniteQueryOptions() {
      for (const options of [{}, { initialCursor: null }]) {
        const personas = await pages((api) => api.persona.list, { limit: 2 }, options);
        assert.deepEqual(personas.map((items) => items.length), [2, 1]);
      }
      assert.notEqual((await pages((api) => api.audit.list, undefined))[0].length, 0);
      assert.deepEqual(await pages((api) => api.shelf.books.list_all, { limit: 2, cursor: null }), [[0, 1], [2]]);
    },
  };

  const ofBatchLinks = {
    async maxItems() {
      const api = connect({ maxItems: 100 });
      assert.deepEqual([(await times(101, () => api.auth.whoami.query())).length, requests.length], [101, 2]);
    },
    async "no maxItems"() {
      const api = connect();
      for (const error of await times(101, () => refusal(api.auth.whoami.query()))) assert.match(error.message, /maxItems/);
    },
    async maxURLLength() {
      const api = connect({ maxURLLength: 32_000 });
      await times(4, () => api.shelf.books.list_all.query({ title: "x".repeat(10_000) }));
      assert.equal(requests.length, 2);
    },
  };

  const ofTheStreamLink = {
    streamHeader: works({ streamHeader: "accept" }),
    "streamHeader beside an Accept header": works({ streamHeader: "accept", headers: { ...headers, Accept: "application/json" } }),
    async "streamHeader, refused as a whole"() {
      const call = connect({ streamHeader: "accept" }).persona.create.mutate({ name: "x".repeat(2 ** 20) });
      assert.equal((await refusal(call)).data.reason, "BODY_TOO_LARGE");
    },
  };

  const ofTheSingleLink = {
    async "FormData and binary input"() {
      const form = new FormData();
      form.set("name", "From a form");
      for (const input of [form, new Blob(["a file"]), new Uint8Array([255, 0, 1]), new Uint8Array(2 ** 20 + 1)]) {
        assert.match((await refusal(connect().persona.create.mutate(input))).message, /not supported/);
      }
    },
    async wsLink() {
      const socket = new WebSocket(url.replace("http", "ws"), { headers });
      const response = await new Promise((resolve) => socket.on("unexpected-response", (_, reply) => resolve(reply)));
      assert.match((await response.toArray()).join(""), /WebSocket is not supported/);
      socket.on("error", () => {}).terminate();
    },
    async "an object that the input holds twice"() {
      const shared = { plan: "free" };
      const input = { name: "twice", metadata: { first: shared, second: shared } };
      assert.deepEqual((await connect().apiKeys.create.mutate(input)).metadata, input.metadata);
      if (!transformer) return;
      const deduping = connect({ transformer: new SuperJSON({ dedupe: true }) });
      assert.match((await refusal(deduping.apiKeys.create.mutate(input))).message, /dedupe/);
    },
  };

  const own = { httpLink: ofTheSingleLink, httpBatchLink: ofBatchLinks, httpBatchStreamLink: { ...ofBatchLinks, ...ofTheStreamLink } };
  return Object.entries({ ...ofEveryLink, ...own[link] }).map(([name, check]) => [`${link} at ${path}, ${name}`, check]);
}

const links = ["httpLink", "httpBatchLink", "httpBatchStreamLink"];
await runChecks(Object.fromEntries(["/api/trpc", "/trpc"].flatMap((path) => links.flatMap((link) => checksOf(path, link)))));
