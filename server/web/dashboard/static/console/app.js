// The operator's console. It picks the page for the address, and calls only the operator's procedures.

import { call, hooks, transport } from "../lib/api.js";
import { app } from "../lib/app.js";
import { fill, h } from "../lib/dom.js";
import { closeDialogs } from "../ui/dialog.js";
import { notice } from "../ui/parts.js";
import { doorway, shell } from "../ui/shell.js";
import { emptyState, errorState, reloadPageData } from "../ui/states.js";
import { toast } from "../ui/toast.js";
import { auditPage } from "./audit.js";
import { jobsPage } from "./jobs.js";
import { organizationPage } from "./organization.js";
import { organizationsPage } from "./organizations.js";
import { plansPage } from "./plans.js";
import { rankingsPage } from "./rankings.js";
import { forget, may, resume, signIn, staff } from "./staff.js";

// A section shows if the session may call any of its `needs`.
const SECTIONS = [
  {
    path: "organizations",
    label: "Organizations",
    needs: ["orgs.list"],
    page: organizationsPage,
    detail: organizationPage,
  },
  { path: "usage", label: "Top tenants", needs: ["usage.busiest", "orgs.largest"], page: rankingsPage },
  { path: "plans", label: "Plans", needs: ["plans.list"], page: plansPage },
  { path: "jobs", label: "Jobs", needs: ["jobs.list"], page: jobsPage },
  { path: "audit", label: "Audit log", needs: ["audit.list"], page: auditPage },
];

function show(title, view) {
  document.title = `${title} · ${app.title} console`;
  fill(document.getElementById("app"), view);
  view.querySelector("main")?.focus({ preventScroll: true });
  scrollTo(0, 0);
}

function showSignedOut(why) {
  closeDialogs();
  const help = h(
    "p.muted",
    "Staff sign in with a one-time link. The server's operator prints one with ",
    h("code", "tenantrpc operator-keys link"),
    ".",
  );
  show("Signed out", doorway(h("div.stage", h("h1", "Operator console"), why && notice("info", why), help)));
}

async function signOut() {
  await call("console.signOut");
  forget();
  showSignedOut("You are signed out.");
}

const account = () => ({
  name: staff.me.keyName,
  detail: `Until ${new Date(staff.me.expiresAt).toLocaleTimeString([], { timeStyle: "short" })}`,
  picker: h("div.organization", "Operator console"),
  reference: "/operator/docs",
  signOut,
});

async function route() {
  closeDialogs();
  const [, path, id, tab] = location.hash.split("?")[0].split("/");
  try {
    if (path === "link") {
      // The token leaves the browser's history whether or not it works.
      history.replaceState(null, "", "#/");
      show("Signing in", doorway(h("h1", "Signing in")));
      await signIn(id);
      return route();
    }
    if (!staff.me) await resume();
  } catch (error) {
    return show("Error", doorway(errorState(error, route)));
  }
  if (!staff.me) return showSignedOut();
  const allowed = SECTIONS.filter(({ needs }) => needs.some((name) => may(name)));
  const section = path ? allowed.find((each) => each.path === path) : allowed[0];
  const content =
    (id ? section?.detail : section?.page)?.({ id, tab }) ??
    emptyState("search", "Page not found", "There is no such page, or your key's scopes do not include it.");
  show(section?.label ?? "Not found", shell(allowed, section, content, account()));
}

transport.url = "/operator/rpc?status=200";
transport.isChange = (method) => method in app.changes;
hooks.unknownOutcome = reloadPageData;
hooks.refused = (error, method) => {
  if (!error.reason?.startsWith("AUTH_")) return;
  forget();
  // The server words these for those who hold a key, and staff hold none.
  const isUnknown = ["AUTH_INVALID_KEY", "AUTH_MISSING_KEY"].includes(error.reason);
  const ofLink = isUnknown && method === "console.signIn";
  showSignedOut(ofLink ? "This link was used already, is too old, or was not copied whole." : error.message);
};
hooks.orphaned = ({ method, error }) => {
  if (method.startsWith("console.")) return;
  const outcome = error?.isOutcomeUnknown ? "may or may not have been" : error ? "was not" : "was";
  toast(`Your last change ${outcome} made.`, { failed: Boolean(error) });
};
addEventListener("hashchange", route);
route();
