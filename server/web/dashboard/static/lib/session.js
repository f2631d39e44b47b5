import { rememberPortal } from "../portal/memory.js";
import { call, hooks } from "./api.js";
import { rememberFor } from "./tab-memory.js";

/** `me` and `allowance` are what the server last said. app.js fills in the two functions. */
export const session = { me: null, allowance: null, redraw: null, signOut: null };

export function setMe(me) {
  if (me.memberId !== session.me?.memberId) session.allowance = null;
  session.me = me;
  rememberPortal(me.portal);
  rememberFor(me);
  hooks.organizationId = me.organizationId;
  return me;
}

export const refreshSession = async () => setMe(await call("session.me"));

export async function refreshAllowance() {
  const { memberId } = session.me;
  const allowance = await call("organization.allowance");
  if (memberId === session.me?.memberId) session.allowance = allowance;
  return allowance;
}

/** Takes on a new session and shows its first page. */
export function enter(me, address = location.hash) {
  setMe(me);
  session.allowance = null;
  history.replaceState(null, "", address || "#/");
  return session.redraw();
}

export const can = (scope) => session.me.scopes.includes("*") || session.me.scopes.includes(scope);
export const isAdmin = () => session.me.role === "admin";
