// A field that picks one of any number of things by name. The server does the search.
import { fill, h, uniqueId } from "../lib/dom.js";
import { input } from "./form.js";
import { iconButton, twoLines } from "./parts.js";

const TYPING_MS = 150;
const MOST = 20;

/**
 * `search(text, limit)` gives [{ value, name, detail }], and must find a thing by its value too.
 * `onChange()` hears of a new `chosen`, which is a value or null. `choose(value)` sets one from outside.
 */
export function picker({ name, placeholder, clearLabel, search, onChange }) {
  const list = h("div.options", { id: uniqueId(), role: "listbox", "aria-label": "Matching names" });
  const status = h("p.hint", { role: "status" });
  // A press in the list must not take the focus from the field, which would close the list before the click.
  const popup = h(
    "div.popup",
    { hidden: true, onmousedown: (event) => event.preventDefault() },
    list,
    status,
  );
  const box = input(name, {
    placeholder,
    maxlength: 200,
    role: "combobox",
    "aria-autocomplete": "list",
    "aria-controls": list.id,
    "aria-expanded": "false",
    onclick: () => popup.hidden && look(""),
    oninput: typed,
    onkeydown: pressed,
    onblur: leave,
  });
  const clear = iconButton("close", clearLabel, () => {
    pick(null);
    box.focus();
  });
  const element = h("div.picker", box, clear, popup);
  let chosen = null;
  let found = [];
  let active = -1;
  let turn = 0;
  let typing = null;

  function show(thing) {
    chosen = thing;
    element.chosen = thing?.value ?? null;
    box.value = thing?.name ?? "";
    clear.hidden = !thing;
    close();
  }

  function pick(thing) {
    const before = element.chosen;
    show(thing);
    if (element.chosen !== before) onChange();
  }

  function close() {
    turn++;
    clearTimeout(typing);
    typing = null;
    offer([]);
    popup.hidden = true;
  }

  function offer(things, note) {
    found = things;
    const option = (thing) =>
      h(
        "div",
        { id: uniqueId(), role: "option", onclick: () => pick(thing) },
        twoLines(thing.name, thing.detail),
      );
    fill(list, things.map(option)).hidden = !things.length;
    fill(status, note);
    box.ariaExpanded = String(things.length > 0);
    popup.hidden = false;
    activate(-1);
  }

  function activate(index) {
    active = index;
    for (const [at, option] of [...list.children].entries()) option.ariaSelected = String(at === index);
    box.setAttribute("aria-activedescendant", list.children[index]?.id ?? "");
    list.children[index]?.scrollIntoView({ block: "nearest" });
  }

  /** Offers what matches, and says whether that is still what is wanted. */
  async function look(text) {
    const mine = ++turn;
    clearTimeout(typing);
    const [things, fault] = await search(text, MOST + 1).then(
      (all) => [all],
      (error) => [[], error.message],
    );
    if (mine !== turn) return false;
    typing = null;
    const more = things.length > MOST && "There are more. Type to narrow them down.";
    offer(things.slice(0, MOST), fault ?? (things.length ? more : "Nothing matches."));
    if (text && things.length) activate(0);
    return true;
  }

  function typed() {
    turn++;
    clearTimeout(typing);
    typing = setTimeout(() => look(box.value.trim()), TYPING_MS);
  }

  /** An emptied field chooses nothing. Other text that was never picked gives way to the last choice. */
  function leave() {
    pick(box.value.trim() ? chosen : null);
  }

  async function pressed(event) {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (event.isComposing) return;
    if (event.key === "Escape") show(chosen);
    if (step) {
      event.preventDefault();
      if (popup.hidden && !(await look(typing ? box.value.trim() : ""))) return;
      if (found.length)
        activate(step > 0 ? (active + 1) % found.length : (active > 0 ? active : found.length) - 1);
    }
    if (event.key !== "Enter") return;
    // What is on offer may be for older text.
    if (typing && box.value.trim() && !(await look(box.value.trim()))) return;
    if (found[active] && !typing) pick(found[active]);
    else if (!box.value.trim()) pick(null);
  }

  element.choose = async (value, knownName) => {
    show(value ? { value, name: knownName ?? value } : null);
    if (!value || knownName) return;
    const named = (await search(value, MOST).catch(() => [])).find((thing) => thing.value === value);
    if (named && element.chosen === value && box.value === value) show(named);
  };
  show(null);
  return element;
}
