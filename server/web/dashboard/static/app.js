// Picks the page for the address. Routes live in the fragment, so no token or id reaches a server log.

import { promptStepUp } from "./factors/step-up.js";
import { call, currentActor, hooks, transport } from "./lib/api.js";
import { app, keeps } from "./lib/app.js";
import { fill, h } from "./lib/dom.js";
import { can, enter, forgetMe, refreshAllowance, refreshSession, session, setMe } from "./lib/session.js";
import { rememberFor } from "./lib/tab-memory.js";
import { isLimited, shortageNotice } from "./limits/allowance.js";
import { account } from "./members/account.js";
import { learnNames } from "./members/names.js";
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
import { closeDialogs, remindOfDraft, setDraftAside, untilSecretIsSeen } from "./ui/dialog.js";
import { announceDraft } from "./ui/draft.js";
import { planLink } from "./ui/parts.js";
import { shell } from "./ui/shell.js";
import { emptyState, errorState, reloadPageData, skeleton } from "./ui/states.js";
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
// These only prepare what the user asked for.
const FIRST_STEPS = /^session\.(stepUp|begin|challenge)|^chat\.createSession/;

let leaving = new AbortController();
// Where someone was when their session ended: { me, address, restore }.
let interrupted = null;

function show(title, view) {
  document.title = `${title} · ${app.title}`;
  document.getElementById("app").replaceChildren(view);
  (view.querySelector("[autofocus]") ?? view.querySelector("main"))?.focus({ preventScroll: true });
  scrollTo(0, 0);
}

/** Takes down the page and its dialogs, since they were drawn for a member who is about to change. */
function clearPage() {
  leaving.abort();
  closeDialogs();
  show("Loading", h("main", { tabindex: -1 }, skeleton()));
}

function showSignIn(error) {
  forgetMe();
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
  const { me } = session;
  const reopen = setDraftAside();
  const actAgain = forgetMe();
  const restore = () => {
    leaving = stillLeaving;
    document.title = title;
    document.getElementById("app").replaceChildren(view);
    reopen();
    actAgain();
  };
  interrupted = { me, address: location.hash || "#/", restore: reopen && restore, stillLeaving };
  if (!reopen) leaving.abort();
  leaving = new AbortController();
  closeDialogs();
}

/** Takes the same person back to the organization that they were in. Returns whether it put their page back. */
async function resume(signal) {
  const { me, address, restore, stillLeaving } = interrupted;
  interrupted = null;
  const { organizationId } = me;
  const mayReturn =
    session.me.email === me.email &&
    session.me.memberships.some((each) => each.organizationId === organizationId);
  if (mayReturn && session.me.organizationId !== organizationId)
    await attempt(async () => {
      const switched = await call("session.switchOrganization", { organizationId });
      // Another page was opened meanwhile, for the member that has just been left.
      if (signal.aborted) return enter(switched);
      forgetMe();
      setMe(switched);
    });
  const isSame = session.me?.memberId === me.memberId && session.me.role === me.role;
  if (!(restore && isSame && !signal.aborted && location.hash === address)) {
    stillLeaving.abort();
    return false;
  }
  restore();
  await refreshAllowance().catch(() => null);
  return true;
}

async function route() {
  if (session.isSwitching) return;
  leaving.abort();
  leaving = new AbortController();
  const { signal } = leaving;
  closeDialogs();
  const [address, query] = location.hash.split("?");
  const [, path, id] = address.split("/");
  if (path === "invite") return show("Welcome", invitePage(id ?? ""));
  if (path === "portal") return show("Signing in", portalPage(id ?? ""));

  try {
    const me = session.me ?? (await call("session.me"));
    if (signal.aborted) return;
    if (!session.me) setMe(me);
  } catch (error) {
    if (signal.aborted) return;
    return SIGNED_OUT.includes(error.reason) ? showSignIn(error) : show("Error", errorState(error, route));
  }
  if (session.me.mustEnableSecondFactor) return show("Two-factor authentication", secondFactorRequiredPage());
  if ((interrupted && (await resume(signal))) || signal.aborted) return;
  const isStale = Boolean(session.allowance) && path !== "plan";
  // It decides whether there is a plan's page. Keys must stay within reach even if it fails.
  await Promise.all([!isStale && refreshAllowance().catch(() => null), learnNames()]);
  if (signal.aborted) return;
  const allowed = sections().filter(isOpen);
  if (!allowed.length) return show("Signed in", shell([], null, nothingToManage(), account()));
  const section = path ? allowed.find((each) => each.path === path) : allowed[0];
  const page = id ? section?.detail : section?.page;
  const content =
    page?.({ id, signal, query: new URLSearchParams(query) }) ??
    emptyState("search", "Page not found", "There is no such page, or your role does not include it.");
  const main = [path !== "plan" && banner(isStale), content];
  show(section?.label ?? "Not found", shell(allowed, section, main, account()));
  remindOfDraft();
}

async function signOut() {
  await call("session.logout");
  rememberFor(null);
  leaving.abort();
  closeDialogs();
  history.replaceState(null, "", "#/");
  showSignIn();
}

/** Starts again with whoever the cookie is for now. */
async function startOver() {
  clearPage();
  forgetMe();
  await untilSecretIsSeen();
  await route();
}

async function followOtherTab() {
  const { email } = session.me;
  // What follows the section names things of the other member.
  history.replaceState(null, "", location.hash.match(/^#\/\w*/)?.[0] ?? "#/");
  await startOver();
  if (!session.me) return;
  const deed = session.me.email === email ? "switched organization" : `signed in as ${session.me.email}`;
  toast(`Another tab ${deed}, so this one has followed.`, { symbol: "alert" });
}

const sayInDoubt = ({ name }) =>
  toast(`Your change in ${name} may or may not have been made.`, { failed: true });

function reportOrphan({ actor, method, error }) {
  const change = `Your change in ${actor.name}`;
  if (error?.isOutcomeUnknown) sayInDoubt(actor);
  else if (error || FIRST_STEPS.test(method)) toast(`${change} was not made.`, { failed: true });
  else if (app.changes[method].returnsSecret)
    toast(`${change} was made, but you had left, so its secret was not shown. Replace it.`, { failed: true });
  else toast(`${change} was made.`);
}

// X-Dashboard asks for the built-in procedure, where the app has one of the same name.
transport.headers = { "X-Dashboard": "1" };
transport.isChange = (method) => method in app.changes;
hooks.stepUp = promptStepUp;
hooks.unknownOutcome = reloadPageData;
hooks.orphaned = reportOrphan;
hooks.refused = (error, method) => {
  if (!session.me) return;
  if (SIGNED_OUT.includes(error.reason)) {
    // A new password ends the session, so its lost reply leads here, and its form can no longer say so.
    if (currentActor().retries.isInDoubt) sayInDoubt(currentActor());
    interrupt();
    showSignIn(error);
  } else if (error.reason === "ORG_MISMATCH") {
    followOtherTab();
  } else if (error.reason === "SECOND_FACTOR_REQUIRED" && !error.data.methods) {
    // The organization has just begun to require one. With `methods`, it is only a step of signing in.
    startOver();
  } else if (error.reason === "SCOPE_MISSING") {
    // An admin may have changed this member's role.
    const { role } = session.me;
    attempt(async () => {
      if ((await refreshSession()).role === role) return;
      if (transport.isChange(method)) toast(error.message, { failed: true });
      await route();
    });
  }
};
session.clearPage = clearPage;
session.redraw = route;
session.signOut = signOut;
addEventListener("hashchange", () => {
  const unsaved = document.querySelector("main form[data-unsaved]");
  if (unsaved) announceDraft("What you typed is kept on the page that you left.", unsaved);
  route();
});
route();
