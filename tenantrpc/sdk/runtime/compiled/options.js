/** A client's settings, and when they let a call be repeated. */
import { ApiError, TransportError } from "./errors.js";
import { DEFAULT_URL, VARIABLE_PREFIXES } from "./product.js";
export const ROUTE = { rpcPath: "/rpc", keySetting: "API_KEY" };
const SETTINGS = ["URL", "API_KEY", "ORG_ID", "OPERATOR_KEY"];
const NOT_RUN = ["RATE_LIMIT_EXCEEDED", "TOO_MANY_CONCURRENT_CALLS"];
const PASSING_STATUSES = [408, 429, 500, 502, 503, 504];
// A timer that is set for longer fires at once.
const LONGEST_TIMER_MS = 2 ** 31 - 1;
export function readLimits(given, otherwise) {
    const timeoutMs = given.timeoutMs ?? otherwise?.timeoutMs ?? 90_000;
    const maxRetries = given.maxRetries ?? otherwise?.maxRetries ?? 2;
    const maxRetryWaitMs = given.maxRetryWaitMs ?? otherwise?.maxRetryWaitMs ?? 60_000;
    if (!(timeoutMs > 0))
        throw new TypeError("timeoutMs must be above 0.");
    if (!(maxRetries >= 0 && maxRetryWaitMs >= 0))
        throw new TypeError("maxRetries and maxRetryWaitMs may not be negative.");
    return {
        timeoutMs: Math.min(timeoutMs, LONGEST_TIMER_MS),
        maxRetries,
        maxRetryWaitMs: Math.min(maxRetryWaitMs, LONGEST_TIMER_MS - 250),
    };
}
/** All settings come from the first prefix that has any, so that one product's key does not go to another's URL. */
function variableOf(name) {
    const inUse = VARIABLE_PREFIXES.find((prefix) => SETTINGS.some((each) => setting(undefined, `${prefix}_${each}`)));
    return `${inUse ?? VARIABLE_PREFIXES[0]}_${name}`;
}
function setting(given, variable) {
    const { process } = globalThis;
    return (given ?? process?.env?.[variable] ?? "").trim();
}
export function readUrl(options, route) {
    const variable = variableOf("URL");
    const text = setting(options.url, variable) || DEFAULT_URL;
    try {
        const url = new URL(text);
        if (/^https?:$/.test(url.protocol) && url.href === url.origin + url.pathname) {
            return url.origin + url.pathname.replace(new RegExp(`(${route.rpcPath}|/rpc)?/*$`), "");
        }
    }
    catch {
        // Its error would show the text, which may be a key in the wrong variable.
    }
    throw new TypeError(`url (or ${variable}) must be the server's address, such as https://api.example.com.`);
}
export function readHeaders(options, route) {
    const headers = { "Content-Type": "application/json" };
    for (const [header, name, variable] of [
        ["X-API-Key", "apiKey", variableOf(route.keySetting)],
        ["X-Organization-ID", "organizationId", variableOf("ORG_ID")],
    ]) {
        const value = setting(options[name], variable);
        // Checked here, because fetch's own error would show the value.
        if (/[^ -~]/.test(value)) {
            throw new TypeError(`${name} (or ${variable}) holds a character that it cannot have. Copy it again.`);
        }
        if (value)
            headers[header] = value;
    }
    return headers;
}
/** Milliseconds, or undefined to give up. A call is `repeatable` if running it twice does no harm. */
export function waitBeforeRetry(error, retries, repeatable, limits) {
    if (retries >= limits.maxRetries || !(didNotRun(error) || (repeatable && mayPass(error))))
        return undefined;
    if (error.retryAfterSeconds === undefined) {
        return Math.min(250 * 2 ** Math.min(retries, 4) * (1 + Math.random()), limits.maxRetryWaitMs);
    }
    // The jitter keeps clients that were refused together from returning together.
    const asked = error.retryAfterSeconds * 1000;
    return asked <= limits.maxRetryWaitMs ? asked + 10 + 240 * Math.random() : undefined;
}
export function didNotRun(error) {
    if (error instanceof ApiError)
        return NOT_RUN.includes(error.reason);
    return error instanceof TransportError && !error.sent;
}
function mayPass(error) {
    if (error instanceof ApiError)
        return error.retryStrategy === "backoff" && error.code !== "TOO_MANY_REQUESTS";
    return error.httpStatus === undefined || PASSING_STATUSES.includes(error.httpStatus);
}
