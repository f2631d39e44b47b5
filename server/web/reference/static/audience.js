// What differs between the tenants' page and the operator's.

const TENANTS = {
  isOperator: false,
  title: "API reference",
  routes: {
    "POST /rpc": "JSON-RPC 2.0, with batches.",
    "/api/trpc/<procedure>": "tRPC, with the superjson transformer.",
    "/trpc/<procedure>": "tRPC, with no transformer. A subscription answers with server-sent events.",
  },
  variables: { "X-API-Key": "TENANTRPC_API_KEY", "X-Organization-ID": "TENANTRPC_ORG_ID" },
  sdkPackage: "tenantrpc-client",
  sdkFolder: "client",
  keyLabel: "API key",
  warning: "This is a real call, on the key's own data.",
  refusals: ["AUTH_INVALID_KEY", "RATE_LIMIT_EXCEEDED", "QUOTA_EXCEEDED"],
};

const OPERATOR = {
  isOperator: true,
  title: "Operator reference",
  routes: { "POST /operator/rpc": "JSON-RPC 2.0, with batches. These procedures are not served over tRPC." },
  variables: { "X-API-Key": "TENANTRPC_OPERATOR_KEY" },
  sdkPackage: "tenantrpc-operator-client",
  sdkFolder: "operator-client",
  keyLabel: "Operator key",
  warning: "This is a real call, on your customers' data.",
  refusals: ["AUTH_INVALID_KEY", "IP_NOT_ALLOWED"],
};

export const audienceOf = (api) => (api.info["x-operator"] ? OPERATOR : TENANTS);
