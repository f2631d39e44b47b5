// JSON-RPC calls. A page sets `transport` and `hooks` once, and says with `actAs` whom it is drawn for.
import { Retries } from "./retries.js";
import { sentenceFor } from "./wording.js";

const OF_A_PLAN = ["MEMBER_LIMIT_REACHED", "CREDITS_EXHAUSTED", "TOO_MANY_CONCURRENT_CALLS"];

export class ApiError extends Error {
  constructor({ message, data = {} }) {
    const given = data.issues ?? (data.field ? [{ path: [data.field], message }] : []);
    const issues = given.map(({ path, message }) => ({
      path,
      message: sentenceFor({ ...data, field: path[0], message }),
    }));
    // The server's own summary of the issues names each field as the API does.
    const summary = [...new Set(issues.map((issue) => issue.message))].slice(0, 3).join(" ");
    super(summary || sentenceFor({ ...data, message }));
    this.reason = data.reason;
    this.data = data;
    this.issues = issues;
    this.isOfPlan = OF_A_PLAN.includes(data.reason);
    this.requestId = data.httpStatus >= 500 ? data.requestId : null;
  }
}

/** There is nothing to tell the user: they backed out, or have been told already. */
export class Cancelled extends Error {}

/** `headers` go with every call. `isChange(method)` says which calls get an Idempotency-Key. */
export const transport = { url: "/rpc?status=200", headers: {}, isChange: () => false };

export const hooks = {
  /** Answers STEP_UP_REQUIRED. Resolves truthy to have the call repeated. */
  stepUp: () => false,
  /** Hears of each failure before its caller does. It may call `actAs`, and the caller then never does. */
  refused: () => {},
  /** Hears that a change may or may not have been made, so that what the page shows is in doubt. */
  unknownOutcome: () => {},
  /** Gets { actor, method, error } for a change whose page is gone. With no `error`, it was made. */
  orphaned: () => {},
};

const newActor = ({ name, headers } = {}) => ({ name, headers, retries: new Retries(), held: [] });
let actor = newActor();

export const currentActor = () => actor;

/**
 * From now on calls carry the `headers` of `who`, whose `name` is for messages. Take the old page down in the
 * same turn. Its calls then neither resolve nor reject, so none of its code runs on, not even a `catch`.
 * Returns a function for when that very page is put back, which lets them go on.
 */
export function actAs(who) {
  const earlier = actor;
  actor = newActor(who);
  return () => {
    actor = earlier;
    for (const release of earlier.held.splice(0)) release();
  };
}

export const unreachable = () =>
  new ApiError({
    message: "The server could not be reached. Check your connection and try again.",
    data: { retryStrategy: "backoff" },
  });

/** Resolves to { result } or { error }. */
async function send(method, params, more) {
  const headers = { "Content-Type": "application/json", ...transport.headers, ...more };
  const body = JSON.stringify({ jsonrpc: "2.0", id: 1, method, params });
  const reply = await fetch(transport.url, { method: "POST", headers, body })
    .then((response) => response.json())
    .catch(() => null);
  if (reply?.result !== undefined) return { result: reply.result };
  // A proxy's own error may be JSON too.
  return { error: reply?.error?.data?.reason ? new ApiError(reply.error) : unreachable() };
}

export async function call(method, params = {}) {
  const own = actor;
  const change = transport.isChange(method) && own.retries.begin(method, params);
  const headers = { ...own.headers, ...(change && { "Idempotency-Key": change.key }) };
  let { result, error } = await send(method, params, headers);
  while (error?.reason === "STEP_UP_REQUIRED" && own === actor) {
    if (!(await hooks.stepUp(error))) throw new Cancelled();
    ({ result, error } = await send(method, params, headers));
  }
  if (change) change.end(error);
  if (error && own === actor) hooks.refused(error, method);
  if (own !== actor) {
    if (change) hooks.orphaned({ actor: own, method, error });
    await new Promise((release) => own.held.push(release));
    if (error) throw new Cancelled();
  }
  if (error?.isOutcomeUnknown) hooks.unknownOutcome(error);
  if (error) throw error;
  return result;
}

/** Every item of a paged list. */
export async function callAll(method, params = {}) {
  const items = [];
  let cursor = null;
  do {
    const page = await call(method, { ...params, limit: 1000, cursor });
    items.push(...page.items);
    cursor = page.nextCursor;
  } while (cursor);
  return items;
}
