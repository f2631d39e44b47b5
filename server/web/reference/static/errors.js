import { code, h, inline } from "./dom.js";

/** The document's error table, by reason. */
export function reasonsOf(api) {
  return Object.assign({}, ...Object.values(api.components.errors).map((error) => error.data.reasons));
}

/** The procedure's own reasons, then those that the checks before it give. */
export function reasonsFor(method, audience) {
  const reasons = [
    ...method["x-reasons"],
    "INVALID_INPUT",
    method["x-scope"] && !method["x-public"] && "SCOPE_MISSING",
    method["x-address-limit"] && "RATE_LIMIT_EXCEEDED",
    ...(method["x-session-only"] ? ["SESSION_REQUIRED"] : []),
    ...(method["x-public"] || method["x-session-only"] ? [] : audience.refusals),
    method["x-metered"] && method["x-cost"] > 0 && "CREDITS_EXHAUSTED",
    method["x-metered"] && "TOO_MANY_CONCURRENT_CALLS",
  ];
  return [...new Set(reasons.filter(Boolean))];
}

export function errorList(reasons, api) {
  const table = reasonsOf(api);
  const items = reasons.map((reason) => {
    const { httpStatus, message, retryStrategy } = table[reason];
    const facts = h("span.type", `${httpStatus} · ${retryStrategy}`);
    return h("li", h("div.signature", code(reason), facts), h("p", inline(message)));
  });
  return h("ul.rows", items);
}
