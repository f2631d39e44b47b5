// What differs between the tenants' page and the operator's.

import { sdkNames } from "./sdk-names.js";

const ABOUT_ORGANIZATION =
  "The organization's id starts with org_. It is shown beside each new key, so whoever gave you the key has it.";

const TENANTS = {
  isOperator: false,
  title: "API reference",
  routes: {
    "POST /rpc": "JSON-RPC 2.0, with batches.",
    "/api/trpc/<procedure>": "tRPC, with the superjson transformer.",
    "/trpc/<procedure>": "tRPC, with no transformer. A subscription answers with server-sent events.",
    "GET /openapi.json": "OpenAPI 3.1, for calls made as POST /trpc/<procedure>.",
    "POST /mcp": "MCP over Streamable HTTP, for agents. A tool has its procedure's name.",
  },
  variables: { "X-API-Key": "API_KEY", "X-Organization-ID": "ORG_ID" },
  keyLabel: "API key",
  warning: "This is a real call, on the key's own data.",
  refusals: ["AUTH_INVALID_KEY", "RATE_LIMIT_EXCEEDED", "QUOTA_EXCEEDED"],
};

const OPERATOR = {
  isOperator: true,
  title: "Operator reference",
  routes: { "POST /operator/rpc": "JSON-RPC 2.0, with batches. These procedures are not served over tRPC." },
  variables: { "X-API-Key": "OPERATOR_KEY" },
  keyLabel: "Operator key",
  warning: "This is a real call, on your customers' data.",
  refusals: ["AUTH_INVALID_KEY", "IP_NOT_ALLOWED"],
};

export function audienceOf({ info }) {
  const audience = info["x-operator"] ? OPERATOR : TENANTS;
  const product = audience.isOperator ? info.title.replace(/ operator$/, "") : info.title;
  const sdk = sdkNames(product, audience.isOperator);
  const variable = (name) => `${sdk.variablePrefix}_${name}`;
  const variables = Object.entries(audience.variables).map(([header, name]) => [header, variable(name)]);
  return {
    ...audience,
    title: product === "tenantrpc" ? audience.title : `${product} · ${audience.title}`,
    sdk,
    // The page's own address, and not the document's: this is the server that "Try it" calls.
    server: new URL(audience.isOperator ? ".." : ".", document.baseURI).href.replace(/\/$/, ""),
    keyPrefix: info["x-key-prefix"] ?? "trk",
    aboutOrganization: info["x-organization-optional"]
      ? "The organization's id is needed only if your organization has turned that on."
      : ABOUT_ORGANIZATION,
    urlVariable: variable("URL"),
    variables: Object.fromEntries(variables),
  };
}
