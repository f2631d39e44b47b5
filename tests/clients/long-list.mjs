// Lists keys over each of tRPC's HTTP links, and prints how many came back with a Date.
import { createTRPCUntypedClient, httpBatchLink, httpBatchStreamLink, httpLink } from "@trpc/client";
import superjson from "superjson";

const { TENANTRPC_URL, TENANTRPC_API_KEY, TENANTRPC_ORG_ID } = process.env;
const options = {
  url: `${TENANTRPC_URL}/api/trpc`,
  transformer: superjson,
  headers: { "X-API-Key": TENANTRPC_API_KEY, "X-Organization-ID": TENANTRPC_ORG_ID },
};

for (const link of [httpLink, httpBatchLink, httpBatchStreamLink]) {
  const client = createTRPCUntypedClient({ links: [link(options)] });
  const [, keys] = await Promise.all([client.query("auth.whoami"), client.query("apiKeys.list")]);
  console.log(String(keys.filter((key) => key.createdAt instanceof Date).length));
}
