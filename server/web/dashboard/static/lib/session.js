import { rememberPortal } from "../portal/memory.js";
import { actAs, call } from "./api.js";
import { HOME } from "./app.js";
import { rememberFor } from "./tab-memory.js";

/** `me` and `allowance` are what the server last said. app.js fills in the functions. */
export const session = {
  me: null,
  allowance: null,
  isSwitching: false,
  clearPage: null,
  redraw: null,
  signOut: null,
};

// The cookie is shared by all tabs. With these headers, the server refuses one that is no longer this tab's.
const actorOf = ({ memberId, organizationId, memberships }) => ({
  name: memberships.find((each) => each.organizationId === organizationId)?.organizationName,
  headers: { "X-Organization-ID": organizationId, "X-Member-ID": memberId },
});

/** No page outlasts its member, so every call carries the member that its page was drawn for. */
export function setMe(me) {
  if (me.memberId !== session.me?.memberId) {
    if (session.me) session.clearPage();
    session.allowance = null;
    actAs(actorOf(me));
  }
  session.me = me;
  rememberPortal(me.portal);
  rememberFor(me);
  return me;
}

/** Acts for nobody. Replace the page in the same turn. Returns what `actAs` does. */
export function forgetMe() {
  session.me = null;
  session.isSwitching = false;
  return actAs();
}

export const refreshSession = async () => setMe(await call("session.me"));

export async function refreshAllowance() {
  session.allowance = await call("organization.allowance");
  return session.allowance;
}

/** Takes on a new session and shows its first page. */
export function enter(me, address = location.hash) {
  setMe(me);
  session.allowance = null;
  history.replaceState(null, "", address || "#/");
  return session.redraw();
}

/** The page goes first: the switch ends its session, so its calls would be refused as signed out. */
export async function switchOrganization(organizationId) {
  session.clearPage();
  actAs(actorOf(session.me));
  session.isSwitching = true;
  try {
    setMe(await call("session.switchOrganization", { organizationId }));
    history.replaceState(null, "", HOME);
  } finally {
    session.isSwitching = false;
    session.redraw();
  }
}

export const can = (scope) => session.me.scopes.includes("*") || session.me.scopes.includes(scope);
export const isAdmin = () => session.me.role === "admin";
