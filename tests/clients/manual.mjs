// usage: node manual.mjs SESSION_ID
// Runs the manual's TypeScript as it is printed, with only the server's address changed.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { createTRPCClient } from "@trpc/client";
import { transformSync } from "esbuild";
import { runChecks } from "./checks.mjs";

const [sessionId] = process.argv.slice(2);
const { TENANTRPC_URL, TENANTRPC_API_KEY, TENANTRPC_ORG_ID } = process.env;
Object.assign(globalThis, { key: TENANTRPC_API_KEY, apiKey: TENANTRPC_API_KEY, organizationId: TENANTRPC_ORG_ID });

// Runs a page's code blocks that import from tRPC as one module, and returns the names that they define.
function run(page, names) {
  const text = readFileSync(new URL(`../../docs/guides/${page}`, import.meta.url), "utf8");
  const blocks = [...text.matchAll(/^```ts\n(.*?)^```/gms)].map((found) => found[1]).filter((block) => block.includes('"@trpc/'));
  const code = transformSync(`${blocks.join("")}export { ${names} };`, { loader: "ts" })
    .code.replaceAll("http://127.0.0.1:8080", TENANTRPC_URL)
    .replace(/ from "(.+)"/g, (_, name) => ` from "${import.meta.resolve(name)}"`);
  return import(`data:text/javascript,${encodeURIComponent(code)}`);
}

async function takesAnyNumberOfCalls(trpc) {
  const many = (call) => Promise.all(Array.from({ length: 101 }, call));
  assert.equal((await many(() => trpc.auth.whoami.query())).length, 101);
  assert.equal((await many(() => trpc.shelf.books.list_all.query({ title: "x".repeat(400) }))).length, 101);
}

await runChecks({
  async "protocols.md"() {
    const { trpc, queryClient, personas } = await run("calling/protocols.md", "trpc, queryClient, personas");
    await takesAnyNumberOfCalls(trpc);
    assert.equal((await queryClient.fetchInfiniteQuery(personas)).pages[0].items.length, 1);
  },
  async "subscriptions.md"() {
    const { link } = await run("apps/subscriptions.md", "link");
    const types = [];
    await new Promise((onComplete, onError) =>
      createTRPCClient({ links: [link] }).chat.streamMessage.subscribe(
        { sessionId, message: "Hello?" },
        { onData: ({ data }) => types.push(data.type), onComplete, onError },
      ),
    );
    assert.equal(types.at(-1), "done");
  },
});
