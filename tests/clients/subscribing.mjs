// The stock httpSubscriptionLink, behind a relay that can cut its connection.
import net from "node:net";
import { once } from "node:events";
import { createTRPCClient, httpSubscriptionLink } from "@trpc/client";
import { EventSource } from "eventsource";
import superjson from "superjson";

const { TENANTRPC_URL, TENANTRPC_API_KEY, TENANTRPC_ORG_ID } = process.env;

// With `cutAfter`, the first connection dies at the end of the first frame that holds that text.
export async function relay(cutAfter) {
  const { hostname, port } = new URL(TENANTRPC_URL);
  const server = net.createServer((client) => {
    const upstream = net.connect(port, hostname);
    client.pipe(upstream);
    for (const socket of [client, upstream]) socket.on("error", () => {}).unref();
    upstream.on("end", () => client.end());
    upstream.on("data", (bytes) => {
      const found = cutAfter ? bytes.indexOf(cutAfter) : -1;
      if (found < 0) return client.write(bytes);
      cutAfter = undefined;
      client.end(bytes.subarray(0, bytes.indexOf("\n\n", found) + 2));
      upstream.destroy();
    });
  });
  await once(server.listen(0, "127.0.0.1").unref(), "listening");
  return `http://127.0.0.1:${server.address().port}`;
}

// Resolves when the subscription ends, to what onData got, any error, and each request's Last-Event-ID.
export async function subscribe(path, name, input, { key = TENANTRPC_API_KEY, cutAfter } = {}) {
  const seen = { events: [], lastEventIds: [] };
  const withKey = (url, init) => {
    seen.lastEventIds.push(init.headers["Last-Event-ID"]);
    return fetch(url, { ...init, headers: { ...init.headers, "X-API-Key": key, "X-Organization-ID": TENANTRPC_ORG_ID } });
  };
  const link = httpSubscriptionLink({
    url: (await relay(cutAfter)) + path,
    transformer: path === "/api/trpc" ? superjson : undefined,
    EventSource,
    eventSourceOptions: { fetch: withKey },
  });
  const [namespace, procedure] = name.split(".");
  return new Promise((resolve) =>
    createTRPCClient({ links: [link] })[namespace][procedure].subscribe(input, {
      onData: (event) => seen.events.push(event),
      onError: (error) => resolve({ ...seen, error }),
      onComplete: () => resolve(seen),
    }),
  );
}
