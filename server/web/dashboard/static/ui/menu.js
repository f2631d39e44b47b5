import { h } from "../lib/dom.js";
import { icon } from "./icons.js";
import { attempt } from "./toast.js";

/** A "…" button with a list of [label, action, tone]. Falsy entries are skipped. */
export function menu(label, entries) {
  const items = entries.filter(Boolean).map(([text, action, tone]) => {
    const choose = () => {
      list.hidePopover();
      attempt(action);
    };
    return h("button", { type: "button", role: "menuitem", class: tone, onclick: choose }, text);
  });
  if (!items.length) return null;

  const moveFocus = (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.key === "Tab") list.hidePopover();
    if (!step) return;
    event.preventDefault();
    items.at((items.indexOf(document.activeElement) + step) % items.length).focus();
  };
  const place = ({ newState }) => {
    if (newState !== "open") return;
    const { top, right, bottom } = opener.getBoundingClientRect();
    const height = items.length * 34 + 14;
    list.style.top = `${scrollY + (bottom + height < innerHeight ? bottom + 4 : top - height)}px`;
    list.style.left = `${scrollX + Math.max(8, right - 190)}px`;
  };
  items[0].autofocus = true;
  const list = h(
    "div.menu",
    { popover: true, role: "menu", onkeydown: moveFocus, onbeforetoggle: place },
    items,
  );
  const opener = h(
    "button.button.quiet.square",
    { type: "button", "aria-label": label, "aria-haspopup": "menu" },
    icon("more"),
  );
  opener.popoverTargetElement = list;
  return [opener, list];
}
