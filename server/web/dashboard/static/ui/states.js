// Loading, empty and failed.
import { fill, h } from "../lib/dom.js";
import { icon } from "./icons.js";
import { button, planLink } from "./parts.js";

const RECOVERY_MS = 3000;

export const emptyState = (symbol, title, text, action) =>
  h("div.state", h("div.state-icon", icon(symbol)), h("h3", title), h("p.muted", text), action);

export function errorState(error, retry) {
  const text = error.message + (error.requestId ? ` (${error.requestId})` : "");
  const title = error.isOfPlan ? "Your plan does not allow this now" : "This could not be loaded";
  const state = emptyState(
    "alert",
    title,
    [text, error.isOfPlan && [" ", planLink()]],
    button("Try again", retry),
  );
  state.classList.add("failed");
  state.role = "alert";
  return state;
}

export const skeleton = () =>
  h(
    "div.skeleton",
    { role: "status", "aria-label": "Loading" },
    [1, 2, 3, 4].map(() => h("div")),
  );

/**
 * Shows `render(await load())`. Its `reload()` keeps the old content up meanwhile, and the last call wins.
 * `refresh()` is for polling: it draws nothing while a menu is open, since that would close the menu.
 * `recover()` is for a doubtful connection: if loading fails or a menu is open, it tries again later.
 */
export function loaded(load, render) {
  const view = h("div.loaded", skeleton());
  let latest = 0;
  const draw = async (isHeld, isPatient = false) => {
    const turn = ++latest;
    view.ariaBusy = "true";
    let content;
    let mustWait = false;
    try {
      const data = await load();
      if (turn === latest && !isHeld()) content = render(data);
    } catch (error) {
      content = errorState(error, view.reload);
      mustWait = isPatient && error.data?.retryStrategy === "backoff";
    }
    if (turn !== latest) return;
    view.ariaBusy = null;
    mustWait ||= isPatient && isHeld();
    if (mustWait) setTimeout(() => turn === latest && view.isConnected && view.recover(), RECOVERY_MS);
    if (mustWait || isHeld()) return;
    const hadFocus = view.contains(document.activeElement);
    fill(view, content);
    if (hadFocus) view.focus({ preventScroll: true });
  };
  view.reload = () => draw(() => false);
  const hasOpenMenu = () => view.querySelector(":popover-open");
  view.refresh = () => draw(hasOpenMenu);
  view.recover = () => draw(hasOpenMenu, true);
  view.tabIndex = -1;
  view.reload();
  return view;
}

/** Loads all that the page shows again, after a change whose outcome is unknown. */
export function reloadPageData() {
  for (const view of document.querySelectorAll(".shell .loaded")) view.recover();
}

export function refreshTables() {
  for (const view of document.querySelectorAll(".shell .loaded:has(table)")) view.refresh();
}
