// usage: node subscription-options.mjs SESSION_ID EXPECTED_ANSWER
// Each option of httpSubscriptionLink, over a connection that is cut once. Each check sends its name as the message.
import assert from "node:assert/strict";
import { createTRPCClient, httpSubscriptionLink, retryLink } from "@trpc/client";
import polyfill from "event-source-polyfill";
import { EventSource } from "eventsource";
import superjson from "superjson";
import { runChecks } from "./checks.mjs";
import { relay } from "./subscribing.mjs";

const [sessionId, answer] = process.argv.slice(2);
const { TENANTRPC_API_KEY, TENANTRPC_ORG_ID } = process.env;
const headers = { "X-API-Key": TENANTRPC_API_KEY, "X-Organization-ID": TENANTRPC_ORG_ID };
const withKey = (url, init) => fetch(url, { ...init, headers: { ...init.headers, ...headers } });
const polyfilled = (options) => ({ EventSource: polyfill.EventSourcePolyfill, eventSourceOptions: { headers, ...options } });

// Gives up at the first cut, so that only retryLink can go on.
class OneConnection extends EventSource {
  constructor(...given) {
    super(...given);
    this.addEventListener("error", () => this.close());
  }
}

const resumes = (message, optionsFor, { cutAfter = '"type":"text"', before = [] } = {}) => [
  message,
  async () => {
    const origin = await relay(cutAfter);
    const link = httpSubscriptionLink({ url: `${origin}/trpc`, EventSource, eventSourceOptions: { fetch: withKey }, ...optionsFor(origin) });
    const events = [];
    await new Promise((onComplete, onError) =>
      createTRPCClient({ links: [...before, link] }).chat.streamMessage.subscribe(
        { sessionId, message },
        { onData: ({ data }) => events.push(data), onComplete, onError },
      ),
    );
    assert.equal(events.pop().content, answer);
    assert.equal(events.map(({ text }) => text).join(""), answer);
  },
];

// The polyfill prints each lost connection.
const print = console.error;
console.error = (what) => typeof what === "string" && print(what);

await runChecks(
  Object.fromEntries([
    resumes("polyfill", () => polyfilled()),
    resumes("polyfill, cut before any text", () => polyfilled(), { cutAfter: "event: connected" }),
    resumes("polyfill with superjson", (origin) => ({ ...polyfilled(), url: `${origin}/api/trpc`, transformer: superjson })),
    resumes("polyfill with the header's name", () => polyfilled({ lastEventIdQueryParameterName: "Last-Event-Id" })),
    resumes("connectionParams", () => ({ connectionParams: async () => ({ page: "a&b" }) })),
    resumes("functions", (origin) => ({ url: async () => `${origin}/trpc/`, eventSourceOptions: async () => ({ fetch: withKey }) })),
    resumes("pathSeparator", () => ({ pathSeparator: "~" })),
    resumes("retryLink", () => ({ EventSource: OneConnection }), { before: [retryLink({ retry: ({ attempts }) => attempts === 1 })] }),
  ]),
);
