/** A client's settings, and when they let a call be repeated. */
import { ApiError, type TenantRpcError, TransportError } from "./errors.js";
import { DEFAULT_URL, VARIABLE_PREFIXES } from "./product.js";

export interface Patience {
  /** The longest wait for a reply, or for the next part of a stream. 90,000 by default. */
  timeoutMs?: number | undefined;
  /** How often a call may be repeated. 2 by default. */
  maxRetries?: number | undefined;
  /** A longer Retry-After is thrown, not waited for. 60,000 by default. */
  maxRetryWaitMs?: number | undefined;
}

export interface CallOptions extends Patience {
  /** Aborting it ends the call, which throws the signal's reason. */
  signal?: AbortSignal | undefined;
  /** For one mutation that another process may repeat. Each gets a random one by default. */
  idempotencyKey?: string | undefined;
}

export interface ClientOptions extends Patience {
  /** TENANTRPC_URL by default, else the address that the README gives. */
  url?: string | undefined;
  /** A key, or in a web page a token. TENANTRPC_API_KEY by default. */
  apiKey?: string | undefined;
  /** TENANTRPC_ORG_ID by default. */
  organizationId?: string | undefined;
  fetch?: typeof fetch | undefined;
}

export type Limits = { [Name in keyof Patience]-?: number };

/** Where calls go, and which setting holds their key. */
export interface Route {
  rpcPath: string;
  keySetting: string;
}

export const ROUTE: Route = { rpcPath: "/rpc", keySetting: "API_KEY" };

const SETTINGS = ["URL", "API_KEY", "ORG_ID", "OPERATOR_KEY"];
const NOT_RUN: string[] = ["RATE_LIMIT_EXCEEDED", "TOO_MANY_CONCURRENT_CALLS"];
const PASSING_STATUSES = [408, 429, 500, 502, 503, 504];
// A timer that is set for longer fires at once.
const LONGEST_TIMER_MS = 2 ** 31 - 1;

export function readLimits(given: Patience, otherwise?: Limits): Limits {
  const timeoutMs = given.timeoutMs ?? otherwise?.timeoutMs ?? 90_000;
  const maxRetries = given.maxRetries ?? otherwise?.maxRetries ?? 2;
  const maxRetryWaitMs = given.maxRetryWaitMs ?? otherwise?.maxRetryWaitMs ?? 60_000;
  if (!(timeoutMs > 0)) throw new TypeError("timeoutMs must be above 0.");
  if (!(maxRetries >= 0 && maxRetryWaitMs >= 0)) throw new TypeError("maxRetries and maxRetryWaitMs may not be negative.");
  return {
    timeoutMs: Math.min(timeoutMs, LONGEST_TIMER_MS),
    maxRetries,
    maxRetryWaitMs: Math.min(maxRetryWaitMs, LONGEST_TIMER_MS - 250),
  };
}

/** All settings come from the first prefix that has any, so that one product's key does not go to another's URL. */
function variableOf(name: string): string {
  const inUse = VARIABLE_PREFIXES.find((prefix) => SETTINGS.some((each) => setting(undefined, `${prefix}_${each}`)));
  return `${inUse ?? VARIABLE_PREFIXES[0]}_${name}`;
}

function setting(given: string | undefined, variable: string): string {
  const { process } = globalThis as { process?: { env?: { [name: string]: string | undefined } } };
  return (given ?? process?.env?.[variable] ?? "").trim();
}

export function readUrl(options: ClientOptions, route: Route): string {
  const variable = variableOf("URL");
  const text = setting(options.url, variable) || DEFAULT_URL;
  try {
    const url = new URL(text);
    if (/^https?:$/.test(url.protocol) && url.href === url.origin + url.pathname) {
      return url.origin + url.pathname.replace(new RegExp(`(${route.rpcPath}|/rpc)?/*$`), "");
    }
  } catch {
    // Its error would show the text, which may be a key in the wrong variable.
  }
  throw new TypeError(`url (or ${variable}) must be the server's address, such as https://api.example.com.`);
}

export function readHeaders(options: ClientOptions, route: Route): { [name: string]: string } {
  const headers: { [name: string]: string } = { "Content-Type": "application/json" };
  for (const [header, name, variable] of [
    ["X-API-Key", "apiKey", variableOf(route.keySetting)],
    ["X-Organization-ID", "organizationId", variableOf("ORG_ID")],
  ] as const) {
    const value = setting(options[name], variable);
    // Checked here, because fetch's own error would show the value.
    if (/[^ -~]/.test(value)) {
      throw new TypeError(`${name} (or ${variable}) holds a character that it cannot have. Copy it again.`);
    }
    if (value) headers[header] = value;
  }
  return headers;
}

/** Milliseconds, or undefined to give up. A call is `repeatable` if running it twice does no harm. */
export function waitBeforeRetry(
  error: TenantRpcError,
  retries: number,
  repeatable: boolean,
  limits: Limits,
): number | undefined {
  if (retries >= limits.maxRetries || !(didNotRun(error) || (repeatable && mayPass(error)))) return undefined;
  if (error.retryAfterSeconds === undefined) {
    return Math.min(250 * 2 ** Math.min(retries, 4) * (1 + Math.random()), limits.maxRetryWaitMs);
  }
  // The jitter keeps clients that were refused together from returning together.
  const asked = error.retryAfterSeconds * 1000;
  return asked <= limits.maxRetryWaitMs ? asked + 10 + 240 * Math.random() : undefined;
}

export function didNotRun(error: TenantRpcError): boolean {
  if (error instanceof ApiError) return NOT_RUN.includes(error.reason);
  return error instanceof TransportError && !error.sent;
}

function mayPass(error: TenantRpcError): boolean {
  if (error instanceof ApiError) return error.retryStrategy === "backoff" && error.code !== "TOO_MANY_REQUESTS";
  return error.httpStatus === undefined || PASSING_STATUSES.includes(error.httpStatus);
}
