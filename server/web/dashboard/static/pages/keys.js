import { createKey, editKey, finishRotation, otherActions, rotateKey } from "../keys/actions.js";
import { keyStart, STATES, stateBadge, stateOf } from "../keys/status.js";
import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { capitalized, timeAgo } from "../lib/format.js";
import { isAdmin } from "../lib/session.js";
import { meter } from "../limits/meters.js";
import { input, select } from "../ui/form.js";
import { icon } from "../ui/icons.js";
import { menu } from "../ui/menu.js";
import { button, muted, pageHeader, twoLines } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";
import { PAGE_SIZE, pagedTable } from "../ui/table.js";

const STATE_CHOICES = [
  ["", "Not revoked"],
  ...Object.entries(STATES).map(([state, [label]]) => [state, label]),
];
const ENVIRONMENT_CHOICES = [
  ["", "Live and test"],
  ["live", "Live"],
  ["test", "Test"],
];

/** A whole key that is pasted in is cut down to its start, which finds it and is no secret. */
const searchText = (text) => text.match(/^\w+_(?:live|test)_[0-9A-Za-z]{8}/)?.[0] ?? text;

async function fetchKeys(filters, after) {
  const found = await call("apiKeys.list", { ...filters, after, newestFirst: true, limit: PAGE_SIZE + 1 });
  const keys = found.slice(0, PAGE_SIZE);
  const allowances = keys.length ? await call("apiKeys.allowances", { ids: keys.map(({ id }) => id) }) : [];
  return {
    items: keys.map((key, index) => ({ ...key, tightest: allowances[index].windows[0] })),
    nextCursor: found.length > PAGE_SIZE ? keys.at(-1).id : null,
  };
}

function allowance(key) {
  if (["revoked", "expired"].includes(stateOf(key))) return muted("–");
  return key.tightest ? meter(key.tightest) : muted("No limit");
}

export function keysPage() {
  const restart = () => list.restart();
  const changed = () => list.reload();
  let typing;
  const typed = () => {
    clearTimeout(typing);
    typing = setTimeout(restart, 200);
  };
  const search = input("search", {
    type: "search",
    maxlength: 200,
    placeholder: "Search by name, key or id",
    "aria-label": "Search keys",
    oninput: typed,
  });
  const state = select("state", STATE_CHOICES, { "aria-label": "State", onchange: restart });
  const environment = select("environment", ENVIRONMENT_CHOICES, {
    "aria-label": "Environment",
    onchange: restart,
  });
  const filters = () => ({
    search: searchText(search.value.trim()) || null,
    state: state.value || null,
    environment: environment.value || null,
  });

  const actions = (key) =>
    !key.revokedAt &&
    menu(`Actions for ${key.name}`, [
      ["Edit…", () => editKey(key, changed)],
      ["Rotate…", () => rotateKey(key, changed)],
      key.previousExpiresAt && ["Finish rotation…", () => finishRotation(key, changed)],
      ...otherActions(key, changed),
    ]);
  const name = (key) =>
    twoLines(
      h("a", { href: `#/keys/${key.id}` }, key.name),
      `${capitalized(key.role)} · ${capitalized(key.environment)}`,
    );
  const columns = [
    ["Name", name, "lead"],
    ["Key", keyStart],
    ["State", stateBadge],
    ["Allowance left", allowance],
    ["Last used", (key) => (key.lastUsedAt ? timeAgo(key.lastUsedAt) : muted("Never"))],
    ["Expires", (key) => (key.expiresAt ? timeAgo(key.expiresAt) : muted("Never"))],
    ["", actions, "row-actions"],
  ];
  const whenEmpty = () =>
    Object.values(filters()).some(Boolean)
      ? emptyState("search", "No keys match", "Try other words, or another state.")
      : emptyState(
          "keys",
          "No keys yet",
          "A key lets a program call the API.",
          button("Create your first key", () => createKey(restart)),
        );
  const list = pagedTable(columns, (after) => fetchKeys(filters(), after), whenEmpty);

  return [
    pageHeader(
      "API keys",
      isAdmin() ? "Every key that can call the API for this organization." : "The keys that you own.",
      button("Create key", () => createKey(restart), { kind: "primary", symbol: "plus" }),
    ),
    h("section.card", h("div.toolbar", h("div.search", icon("search"), search), state, environment), list),
  ];
}
