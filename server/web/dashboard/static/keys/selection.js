// Ticking keys in the list, and enabling, disabling or revoking them together.
import { call } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { counted, number, secondsUntil } from "../lib/format.js";
import { formDialog } from "../ui/dialog.js";
import { button, notice } from "../ui/parts.js";
import { toast } from "../ui/toast.js";
import { namedKeys } from "./named-keys.js";
import { works } from "./status.js";

// What one call changes, all or none.
const MOST = 200;
const DEEDS = {
  Enable: { method: "apiKeys.enableMany", done: "enabled" },
  Disable: { method: "apiKeys.disableMany", done: "disabled", after: "You can enable a key again later." },
  Revoke: { method: "apiKeys.revokeMany", done: "revoked", after: "This cannot be undone." },
};

function confirmEnabling(keys) {
  const action = `Enable ${counted(keys.length, "key")}`;
  const expired = keys.filter(({ state }) => state === "expired");
  return formDialog(
    { title: `${action}?`, action },
    [
      h(
        "p",
        "Whoever holds their secrets can call again at once. A key whose owner is not active stays blocked.",
      ),
      expired.length > 0 &&
        notice("warning", `${counted(expired.length, "key")} will stay expired until renewed.`),
      namedKeys("Selected keys", keys),
    ],
    () => call(DEEDS.Enable.method, { ids: keys.map(({ id }) => id) }),
  );
}

function confirmStopping(verb, keys) {
  const { method, after } = DEEDS[verb];
  const working = keys.filter(works);
  const busy = working.filter(({ lastUsedAt }) => lastUsedAt && secondsUntil(lastUsedAt) > -86400);
  const stopping = working.length
    ? `${counted(working.length, "working key")} will stop at once, everywhere.`
    : "None of them works now.";
  const action = `${verb} ${counted(keys.length, "key")}`;
  const listed = [...new Set([...busy, ...working, ...keys])];
  return formDialog(
    { title: `${action}?`, action, danger: true },
    [
      h("p", `${stopping} ${after}`),
      busy.length > 0 &&
        notice("warning", `${counted(busy.length, "key")} made a call in the last 24 hours.`),
      namedKeys("Selected keys", listed),
    ],
    () => call(method, { ids: keys.map(({ id }) => id) }),
  );
}

/** `params()` are those of the list's search. The selection lasts from page to page. */
export function selection(params, changed) {
  const chosen = new Map();
  const bar = h("div.selection", { role: "group", "aria-label": "Selection" });
  let boxes = new Map();
  let total = 0;

  const tick = (keys, isOn) => {
    for (const key of keys) {
      if (!isOn || key.revokedAt) chosen.delete(key.id);
      else if (chosen.size < MOST) chosen.set(key.id, key);
    }
    if (isOn && keys.some(({ id, revokedAt }) => !revokedAt && !chosen.has(id)))
      toast(`Up to ${MOST} keys can be changed at a time.`, { failed: true });
    draw();
  };
  const clear = () => tick([...chosen.values()], false);
  const tickAll = async () => {
    const asked = params();
    const { items } = await call("apiKeys.search", { ...asked, limit: MOST });
    if (JSON.stringify(asked) !== JSON.stringify(params())) return;
    chosen.clear();
    tick(items, true);
  };
  const disabled = () => [...chosen.values()].filter(({ enabled }) => !enabled);
  const act = (verb) => async () => {
    const result = await (verb === "Enable"
      ? confirmEnabling(disabled())
      : confirmStopping(verb, [...chosen.values()]));
    if (!result) return;
    toast(`${counted(result.ids.length, "key")} ${DEEDS[verb].done}`);
    clear();
    changed();
  };
  const pageBox = h("input.tick", {
    type: "checkbox",
    "aria-label": "Select this page",
    onchange: () => tick([...boxes.keys()], pageBox.checked),
  });
  const count = h("span.strong", { role: "status" });
  const more = button("", tickAll, { kind: "quiet.small" });
  const enable = button("Enable…", act("Enable"), { kind: "plain.small" });
  fill(
    bar,
    count,
    more,
    button("Clear", clear, { kind: "quiet.small" }),
    h(
      "div.actions",
      enable,
      button("Disable…", act("Disable"), { kind: "plain.small" }),
      button("Revoke…", act("Revoke"), { kind: "danger.small" }),
    ),
  );

  function draw() {
    for (const [key, box] of boxes) box.checked = chosen.has(key.id);
    const ticked = [...boxes.values()].filter(({ checked }) => checked).length;
    pageBox.checked = ticked > 0 && ticked === boxes.size;
    pageBox.indeterminate = ticked > 0 && !pageBox.checked;
    pageBox.disabled = !boxes.size;
    enable.hidden = !disabled().length;
    bar.hidden = !chosen.size;
    count.textContent = `${number(chosen.size)} selected`;
    more.hidden = chosen.size >= Math.min(total, MOST);
    more.textContent = total > MOST ? `Select the first ${MOST}` : `Select all ${total}`;
  }
  draw();

  return {
    bar,
    clear,
    column: ["", (key) => boxes.get(key), "tick", { heading: () => pageBox }],
    /** Call it with each page of keys, before its table is made. */
    show(page) {
      const box = (key) =>
        h("input.tick", {
          type: "checkbox",
          "aria-label": `Select ${key.name}`,
          onchange: ({ target }) => tick([key], target.checked),
        });
      boxes = new Map(page.items.filter(({ revokedAt }) => !revokedAt).map((key) => [key, box(key)]));
      total = page.total;
      // A ticked key may have changed since.
      const fresh = page.items.filter(({ id }) => chosen.has(id));
      tick(fresh, false);
      tick(fresh, true);
    },
  };
}
