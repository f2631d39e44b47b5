import { call, hooks } from "./api.js";

/** `me` is what session.me last said. app.js fills in the two functions. */
export const session = { me: null, redraw: null, signOut: null };

export function setMe(me) {
  session.me = me;
  hooks.organizationId = me.organizationId;
  return me;
}

export const refreshSession = async () => setMe(await call("session.me"));

/** Takes on a new session and shows its first page. */
export function enter(me, address = location.hash) {
  setMe(me);
  history.replaceState(null, "", address || "#/");
  return session.redraw();
}

export const can = (scope) => session.me.scopes.includes("*") || session.me.scopes.includes(scope);
export const isAdmin = () => session.me.role === "admin";
