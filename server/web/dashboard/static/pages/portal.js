// Arriving by a portal link, and what is shown once its session is over.
import { call } from "../lib/api.js";
import { HOME } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { enter, forgetMe, session } from "../lib/session.js";
import { lastPortal, rememberPortal } from "../portal/memory.js";
import { OPEN_AGAIN, wayBack } from "../portal/way-back.js";
import { button } from "../ui/parts.js";
import { doorway } from "../ui/shell.js";
import { emptyState, loaded } from "../ui/states.js";

const DEAD = ["AUTH_INVALID_CREDENTIALS", "INVALID_INPUT", "NOT_FOUND"];

const choices = (...buttons) => h("div.choices", buttons);
const toDashboard = (label) => h("a.button.plain", { href: "#/" }, label);

export function portalPage(token) {
  // The token leaves the browser's history whether or not it works.
  history.replaceState(null, "", "#/portal");
  forgetMe();
  let replaceSession = false;
  const follow = async () => {
    try {
      await enter(await call("session.usePortalLink", { token, replaceSession }), HOME);
    } catch (error) {
      if (error.reason === "ALREADY_EXISTS") return askToReplace();
      if (DEAD.includes(error.reason)) return deadLink();
      throw error;
    }
  };
  const replace = () => {
    replaceSession = true;
    return view.reload();
  };
  const askToReplace = () =>
    emptyState(
      "signOut",
      "You are already signed in",
      "This link ends that session and starts another. Go on only if you asked for it.",
      choices(button("Use the link", replace, { kind: "primary" }), toDashboard("Keep my session")),
    );
  const view = loaded(follow, (content) => content);
  return doorway(view);
}

const deadLink = () =>
  emptyState(
    "alert",
    "This link no longer works",
    `It works once, for five minutes. ${OPEN_AGAIN}`,
    choices(wayBack(lastPortal() ?? {}), toDashboard("Go to the dashboard")),
  );

/** Stands in for the sign-in form. `error` is why the session is over, if it was refused. */
export function portalEndedPage(portal, error) {
  const usePassword = () => {
    rememberPortal(null);
    return session.redraw();
  };
  const isPlain = !error || error.reason.startsWith("AUTH_");
  return doorway(
    emptyState(
      "signOut",
      error ? "Your session has ended" : "You are signed out",
      isPlain ? OPEN_AGAIN : error.message,
      choices(wayBack(portal), button("Sign in with a password", usePassword, { kind: "quiet" })),
    ),
  );
}
