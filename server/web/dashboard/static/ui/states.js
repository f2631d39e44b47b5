// Loading, empty and failed.
import { fill, h } from "../lib/dom.js";
import { icon } from "./icons.js";
import { button, planLink } from "./parts.js";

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

const skeleton = () =>
  h(
    "div.skeleton",
    { role: "status", "aria-label": "Loading" },
    [1, 2, 3, 4].map(() => h("div")),
  );

/** A redraw would take an open menu from under the pointer. */
async function menuClosed(view) {
  const menu = view.querySelector(":popover-open");
  if (!menu) return;
  view.ariaBusy = null;
  await new Promise((resolve) => menu.addEventListener("toggle", resolve, { once: true }));
  await menuClosed(view);
}

/** Shows `render(await load())`. Its `reload()` keeps the old content up meanwhile, and the last call wins. */
export function loaded(load, render) {
  const view = h("div.loaded", skeleton());
  let latest = 0;
  view.reload = async () => {
    const turn = ++latest;
    view.ariaBusy = "true";
    let content;
    try {
      const data = await load();
      await menuClosed(view);
      if (turn === latest) content = render(data);
    } catch (error) {
      content = errorState(error, view.reload);
    }
    if (turn !== latest) return;
    const hadFocus = view.contains(document.activeElement);
    fill(view, content).ariaBusy = null;
    if (hadFocus) view.focus({ preventScroll: true });
  };
  view.tabIndex = -1;
  view.reload();
  return view;
}
