// Calls tools through an official TypeScript client, which checks each result against the tool's output schema.
// Arguments: the client's package, and a file of [tool, arguments]. Prints the calls that failed.
import { readFileSync } from "node:fs";

const [sdk, file] = process.argv.slice(2);
const { Client } = await import(`${sdk}/client/index.js`);
const { StreamableHTTPClientTransport } = await import(`${sdk}/client/streamableHttp.js`);
const { TENANTRPC_URL, TENANTRPC_API_KEY, TENANTRPC_ORG_ID } = process.env;
const headers = { "X-API-Key": TENANTRPC_API_KEY, "X-Organization-ID": TENANTRPC_ORG_ID };
const client = new Client({ name: "test", version: "1" });
await client.connect(
  new StreamableHTTPClientTransport(new URL("/mcp/v2", TENANTRPC_URL), { requestInit: { headers } }),
);

const calls = JSON.parse(readFileSync(file, "utf8"));
const failed = {};
let called = 0;
let cursor;
// The client remembers the schemas of the last page alone.
do {
  const page = await client.listTools({ cursor });
  for (const [name, input] of calls.filter(([name]) => page.tools.some((tool) => tool.name === name))) {
    const result = await client.callTool({ name, arguments: input }).catch((error) => ({ error }));
    if (!result.structuredContent) failed[name] = result.error?.message ?? result.content[0].text;
    called++;
  }
  cursor = page.nextCursor;
} while (cursor);
await client.close();
console.log(JSON.stringify({ called, failed }));
