// Calls go to /rpc with the session cookie.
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

/** The user closed the step-up prompt, so there is nothing to tell them. */
export class Cancelled extends Error {}

export const hooks = { organizationId: null, stepUp: null, refused: null };

export const unreachable = () =>
  new ApiError({
    message: "The server could not be reached. Check your connection and try again.",
    data: { retryStrategy: "backoff" },
  });

async function send(method, params, organizationId) {
  // X-Dashboard asks for the built-in procedure, where the app has one of the same name.
  const headers = { "Content-Type": "application/json", "X-Dashboard": "1" };
  // Another tab may have switched the cookie to another organization. The server then refuses the call.
  if (organizationId && !method.startsWith("session.")) headers["X-Organization-ID"] = organizationId;
  const body = JSON.stringify({ jsonrpc: "2.0", id: 1, method, params });
  const reply = await fetch("/rpc?status=200", { method: "POST", headers, body })
    .then((response) => response.json())
    .catch(() => Promise.reject(unreachable()));
  if (reply.error) throw new ApiError(reply.error);
  return reply.result;
}

// Switching organization replaces the session, so a call that it overtakes is refused as signed out.
let switchEndedAt = 0;

export async function call(method, params = {}, organizationId = hooks.organizationId) {
  const sentAt = performance.now();
  const isSwitch = method === "session.switchOrganization";
  if (isSwitch) switchEndedAt = Infinity;
  try {
    return await send(method, params, organizationId).finally(() => {
      if (isSwitch) switchEndedAt = performance.now();
    });
  } catch (error) {
    if (error.reason !== "STEP_UP_REQUIRED") {
      if (isSwitch || sentAt >= switchEndedAt) hooks.refused(error);
      throw error;
    }
    if (!(await hooks.stepUp(error))) throw new Cancelled();
    return call(method, params, organizationId);
  }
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

// Not randomUUID, which plain HTTP pages lack.
export const idempotencyKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");
