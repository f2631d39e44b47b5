// usage: node faults.mjs CASES. Makes the calls of faults.py's cases, and prints what came of each.
import { Client, TenantRpcError } from "tenantrpc-client";

const CALLS = {
  query: (client) => client.auth.whoami(),
  mutation: (client) => client.persona.create({ name: "made" }),
  verification: (client) => client.apiKeys.verify({ key: "unknown" }),
};

async function attempt(client, calls, sessionId) {
  if (calls[0] === "stream") {
    const events = [];
    for await (const event of client.chat.streamMessage({ sessionId, message: "Hello?" })) events.push(event);
    return events;
  }
  if (calls.length === 1) return CALLS[calls[0]](client);
  const outcomes = await client.batch((batch) => calls.map((call) => CALLS[call](batch)));
  for (const { reason } of outcomes) if (reason) throw reason;
  return outcomes[0].value;
}

async function run({ url, timeout, calls, session }) {
  try {
    return { outcome: "OK", result: await attempt(new Client({ url, timeoutMs: timeout * 1000 }), calls, session) };
  } catch (error) {
    if (!(error instanceof TenantRpcError)) throw error;
    return { outcome: error.name, reason: error.reason };
  }
}

const warnings = [];
console.warn = (line) => warnings.push(line);
console.log(JSON.stringify([await Promise.all(JSON.parse(process.argv[2]).map(run)), warnings]));
