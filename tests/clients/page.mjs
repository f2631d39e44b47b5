// What a customer's web page does with a token: the stock tRPC client and our SDK. It is bundled for Chromium.
import { createTRPCClient, httpBatchLink, httpBatchStreamLink, httpSubscriptionLink, splitLink } from "@trpc/client";
import superjson from "superjson";
import { Client } from "../../sdks/typescript/src/index.ts";

function trpcClient(link, { server, token, organizationId }) {
  const url = `${server}/api/trpc`;
  const headers = { "X-API-Key": token, "X-Organization-ID": organizationId };
  return createTRPCClient({
    links: [
      splitLink({
        condition: (call) => call.type === "subscription",
        true: httpSubscriptionLink({ url, transformer: superjson, connectionParams: { token, organizationId } }),
        false: link({ url, transformer: superjson, headers, maxItems: 100 }),
      }),
    ],
  });
}

const chatWith = (link) => async (settings) => {
  const trpc = trpcClient(link, settings);
  const { subject } = await trpc.auth.whoami.query();
  const { id } = await trpc.chat.createSession.mutate({ personaId: settings.personaId });
  const events = [];
  await new Promise((onComplete, onError) => {
    const onData = (event) => events.push((event.data ?? event).type);
    trpc.chat.streamMessage.subscribe({ sessionId: id, message: "Hello?" }, { onData, onComplete, onError });
  });
  const refusal = await trpc.apiKeys.list.query().catch((error) => error.data.reason);
  return { subject, events, refusal };
};

const sdkClient = ({ server, token, organizationId }) =>
  new Client({ url: server, apiKey: token, organizationId, maxRetries: 0 });

async function sdk(settings) {
  const client = sdkClient(settings);
  const { subject } = await client.auth.whoami();
  const { id } = await client.chat.createSession({ personaId: settings.personaId });
  const events = [];
  for await (const event of client.chat.streamMessage({ sessionId: id, message: "Hello?" })) events.push(event.type);
  return { subject, events, refusal: await client.apiKeys.list().catch((error) => error.reason) };
}

globalThis.uses = {
  batch: chatWith(httpBatchLink),
  batchStream: chatWith(httpBatchStreamLink),
  sdk,
  mutation: (settings) =>
    sdkClient(settings)
      .chat.createSession({ personaId: settings.personaId })
      .then(
        () => "OK",
        (error) => error.reason ?? error.name,
      ),
};
