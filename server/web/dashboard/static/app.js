// Picks the page for the address. Routes live in the fragment, so no token or id reaches a server log.

import { call, hooks } from "./lib/api.js";
import { app, keeps } from "./lib/app.js";
import { fill, h } from "./lib/dom.js";
import { can, refreshAllowance, refreshSession, session, setMe } from "./lib/session.js";
import { rememberFor } from "./lib/tab-memory.js";
import { isLimited, shortageNotice } from "./limits/allowance.js";
import { auditPage } from "./pages/audit.js";
import { invitePage } from "./pages/invite.js";
import { keyPage } from "./pages/key.js";
import { keysPage } from "./pages/keys.js";
import { membersPage } from "./pages/members.js";
import { personaPage } from "./pages/persona.js";
import { personasPage } from "./pages/personas.js";
import { planLabel, planPage } from "./pages/plan.js";
import { policiesPage } from "./pages/policies.js";
import { portalEndedPage, portalPage } from "./pages/portal.js";
import { secondFactorRequiredPage } from "./pages/second-factor-required.js";
import { securityPage } from "./pages/security.js";
import { settingsPage } from "./pages/settings.js";
import { signInPage } from "./pages/sign-in.js";
import { usagePage } from "./pages/usage.js";
import { webhookPage } from "./pages/webhook.js";
import { webhooksPage } from "./pages/webhooks.js";
import { lastPortal } from "./portal/memory.js";
import { wayBack } from "./portal/way-back.js";
import { closeDialogs, remindOfDraft, setDraftAside } from "./ui/dialog.js";
import { announceDraft } from "./ui/draft.js";
import { planLink } from "./ui/parts.js";
import { shell } from "./ui/shell.js";
import { emptyState, errorState } from "./ui/states.js";
import { promptStepUp } from "./ui/step-up.js";
import { attempt, toast } from "./ui/toast.js";

const sections = () => [
  { path: "keys", label: "API keys", needs: "apiKeys", scope: "keys:read", page: keysPage, detail: keyPage },
  { path: "usage", label: "Usage", needs: "usage", scope: "usage:read", page: usagePage },
  { path: "plan", label: planLabel(), hidden: !isLimited(session.allowance), page: planPage },
  {
    path: "personas",
    label: "Personas",
    needs: "persona",
    scope: "personas:read",
    page: personasPage,
    detail: personaPage,
  },
  {
    path: "webhooks",
    label: "Webhooks",
    needs: "webhooks",
    scope: "org:write",
    page: webhooksPage,
    detail: webhookPage,
  },
  { path: "audit", label: "Audit log", needs: "audit", scope: "audit:read", page: auditPage },
  { path: "members", label: "Members", needs: "members", scope: "members:read", page: membersPage },
  { path: "policies", label: "Policies", needs: "organization", scope: "org:write", page: policiesPage },
  { path: "settings", label: "Settings", needs: "organization", scope: "org:write", page: settingsPage },
  { path: "security", label: "Your security", hidden: Boolean(session.me.portal), page: securityPage },
];
const isOpen = ({ needs, scope, hidden }) => !hidden && (!needs || keeps(needs)) && (!scope || can(scope));
const SIGNED_OUT = ["AUTH_MISSING_KEY", "AUTH_SESSION_EXPIRED", "ORG_SUSPENDED", "ORIGIN_NOT_ALLOWED"];

let leaving = new AbortController();
// Where someone was when their session ended: { me, address, restore }.
let interrupted = null;

function show(title, view) {
  document.title = `${title} · ${app.title}`;
  document.getElementById("app").replaceChildren(view);
  (view.querySelector("[autofocus]") ?? view.querySelector("main"))?.focus({ preventScroll: true });
  scrollTo(0, 0);
}

function showSignIn(error) {
  session.me = null;
  const portal = lastPortal();
  if (portal) return show("Signed out", portalEndedPage(portal, error));
  show("Sign in", signInPage(error?.reason === "AUTH_MISSING_KEY" ? null : error?.message));
}

/** Says at the top of a page what has run out. With `isStale` it asks again, and the page does not wait. */
function banner(isStale) {
  const element = h("div.banner");
  const draw = () => fill(element, shortageNotice(session.allowance, planLink("See what is left")));
  if (isStale) refreshAllowance().then(draw, draw);
  return draw();
}

const nothingToManage = () =>
  emptyState(
    "check",
    "You are signed in",
    "There is nothing for you to manage here.",
    h("div.choices", wayBack(session.me.portal), h("a.button.plain", { href: "/docs" }, "API reference")),
  );

/** Notes where the person was. A page with a half-filled dialog is kept whole, to be put back as it is. */
function interrupt() {
  const [view, title, stillLeaving] = [document.querySelector("#app > *"), document.title, leaving];
  const reopen = setDraftAside();
  const restore = () => {
    leaving = stillLeaving;
    document.title = title;
    document.getElementById("app").replaceChildren(view);
    reopen();
  };
  interrupted = { me: session.me, address: location.hash || "#/", restore: reopen && restore, stillLeaving };
  if (!reopen) leaving.abort();
  leaving = new AbortController();
  closeDialogs();
}

/** Takes the same person back to the organization that they were in. Returns whether it put their page back. */
async function resume() {
  const { me, address, restore, stillLeaving } = interrupted;
  interrupted = null;
  const { organizationId } = me;
  const mayReturn =
    session.me.email === me.email &&
    session.me.memberships.some((each) => each.organizationId === organizationId);
  if (mayReturn && session.me.organizationId !== organizationId)
    await attempt(async () => setMe(await call("session.switchOrganization", { organizationId })));
  const isSame = session.me?.memberId === me.memberId && session.me.role === me.role;
  if (!(restore && isSame && location.hash === address)) {
    stillLeaving.abort();
    return false;
  }
  restore();
  await refreshAllowance().catch(() => null);
  return true;
}

async function route() {
  leaving.abort();
  leaving = new AbortController();
  const { signal } = leaving;
  closeDialogs();
  const [address, query] = location.hash.split("?");
  const [, path, id] = address.split("/");
  if (path === "invite") return show("Welcome", invitePage(id ?? ""));
  if (path === "portal") return show("Signing in", portalPage(id ?? ""));

  try {
    if (!session.me) await refreshSession();
  } catch (error) {
    if (signal.aborted) return;
    return SIGNED_OUT.includes(error.reason) ? showSignIn(error) : show("Error", errorState(error, route));
  }
  if (!signal.aborted && session.me.mustEnableSecondFactor)
    return show("Two-factor authentication", secondFactorRequiredPage());
  if (signal.aborted || (interrupted && (await resume())) || signal.aborted) return;
  const isStale = Boolean(session.allowance) && path !== "plan";
  // It decides whether there is a plan's page. Keys must stay within reach even if it fails.
  if (!isStale) await refreshAllowance().catch(() => null);
  if (signal.aborted) return;
  const allowed = sections().filter(isOpen);
  if (!allowed.length) return show("Signed in", shell([], null, nothingToManage()));
  const section = path ? allowed.find((each) => each.path === path) : allowed[0];
  const page = id ? section?.detail : section?.page;
  const content =
    page?.({ id, signal, query: new URLSearchParams(query) }) ??
    emptyState("search", "Page not found", "There is no such page, or your role does not include it.");
  show(section?.label ?? "Not found", shell(allowed, section, [path !== "plan" && banner(isStale), content]));
  remindOfDraft();
}

async function signOut() {
  await call("session.logout");
  rememberFor(null);
  leaving.abort();
  history.replaceState(null, "", "#/");
  showSignIn();
}

hooks.stepUp = promptStepUp;
hooks.refused = (error) => {
  if (!session.me) return;
  if (SIGNED_OUT.includes(error.reason)) {
    interrupt();
    showSignIn(error);
  } else if (error.reason === "ORG_MISMATCH") {
    toast("Another tab switched organization, so this one has followed.");
    session.me = null;
    route();
  } else if (error.reason === "SECOND_FACTOR_REQUIRED" && !error.data.methods) {
    // The organization has just begun to require one. With `methods`, it is only a step of signing in.
    session.me = null;
    route();
  } else if (error.reason === "SCOPE_MISSING") {
    // An admin may have changed this member's role.
    const { role } = session.me;
    attempt(async () => (await refreshSession()).role !== role && route());
  }
};
session.redraw = route;
session.signOut = signOut;
addEventListener("hashchange", () => {
  const unsaved = document.querySelector("main form[data-unsaved]");
  if (unsaved) announceDraft("What you typed is kept on the page that you left.", unsaved);
  route();
});
route();
