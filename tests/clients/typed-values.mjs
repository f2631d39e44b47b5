// Calls the queries that are named over each of tRPC's HTTP links, and prints their results with their types.
import { createTRPCUntypedClient, httpBatchLink, httpBatchStreamLink, httpLink } from "@trpc/client";
import superjson from "superjson";

const { TENANTRPC_URL, TENANTRPC_API_KEY, TENANTRPC_ORG_ID } = process.env;
const options = {
  url: `${TENANTRPC_URL}/api/trpc`,
  transformer: superjson,
  headers: { "X-API-Key": TENANTRPC_API_KEY, "X-Organization-ID": TENANTRPC_ORG_ID },
};

function typed(name, value) {
  if (this[name] instanceof Date) return `Date ${value}`;
  return typeof value === "bigint" ? `bigint ${value}` : value;
}

for (const link of [httpLink, httpBatchLink, httpBatchStreamLink]) {
  const client = createTRPCUntypedClient({ links: [link(options)] });
  const results = await Promise.all(process.argv.slice(2).map((name) => client.query(name)));
  console.log(JSON.stringify(results, typed));
}
