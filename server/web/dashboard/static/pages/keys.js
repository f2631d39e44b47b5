import { createKey, editKey, otherActions, rotateKey } from "../keys/actions.js";
import { allowanceCell } from "../keys/allowance.js";
import { listFilters } from "../keys/list-filters.js";
import { noSuchKey, pastedKeyNotices } from "../keys/pasted-key.js";
import { selection } from "../keys/selection.js";
import { endCell, keyStart, lastUse, ownerOf, stateCell, works } from "../keys/status.js";
import { call } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { withQuery } from "../lib/query.js";
import { isAdmin } from "../lib/session.js";
import { slot } from "../lib/tab-memory.js";
import { menu } from "../ui/menu.js";
import { button, muted, pageHeader, twoLines } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";
import { PAGE_SIZE, pagedTable, sortable } from "../ui/table.js";

// { address, cursors }: the address has the page's number, and this the way to it.
const lastList = () => slot("list of keys");

/** The list as it was last seen, with its search, filters, order and page. */
export const keysAddress = () => lastList().read()?.address ?? "#/keys";

async function fetchKeys(params, cursor) {
  const page = await call("apiKeys.search", { ...params, cursor, limit: PAGE_SIZE });
  const ids = page.items.filter(works).map(({ id }) => id);
  const allowances = ids.length ? await call("apiKeys.allowances", { ids }) : [];
  const byKey = new Map(allowances.map((each) => [each.keyId, each]));
  return { ...page, items: page.items.map((key) => ({ ...key, allowance: byKey.get(key.id) })) };
}

function columns(filters, changed) {
  const name = (key) => twoLines(h("a", { href: `#/keys/${key.id}` }, key.name), keyStart(key));
  const owner = (key) => {
    if (!key.ownerId) return muted("Organization");
    const show = () => filters.showOwner(key.ownerId, ownerOf(key));
    return h("button.link", { type: "button", title: "Show only their keys", onclick: show }, ownerOf(key));
  };
  const actions = (key) =>
    !key.revokedAt &&
    menu(`Actions for ${key.name}`, [
      ["Edit…", () => editKey(key, changed)],
      ["Rotate…", () => rotateKey(key, changed)],
      ...otherActions(key, changed),
    ]);
  const by = (first) => sortable(first.replace("-", ""), filters.order, () => filters.sortBy(first));
  return [
    ["Name", name, "lead", by("name")],
    isAdmin() && ["Owner", owner, "owner"],
    ["State", stateCell],
    ["Allowance left", (key) => (works(key) ? allowanceCell(key.allowance) : muted("–")), "allowance"],
    ["Last used", lastUse, null, by("-lastUsedAt")],
    ["Expires", endCell, null, by("expiresAt")],
    ["", actions, "row-actions"],
  ].filter(Boolean);
}

export function keysPage({ signal }) {
  const memory = lastList();
  const changed = () => list.reload();
  const restart = () => {
    ticked.clear();
    return list.restart();
  };
  const filters = listFilters(signal, restart);
  const ticked = selection(filters.params, changed);
  const total = h("span.muted.total", { role: "status" });
  const verdict = h("div.verdict.live", { role: "status" });

  const onTurn = (cursors) => {
    if (signal.aborted) return;
    const kept = filters.query();
    if (cursors.length > 1) kept.set("page", cursors.length);
    const address = withQuery("#/keys", kept);
    history.replaceState(null, "", address);
    memory.write({ address, cursors });
  };
  const onPage = (page) => {
    ticked.show(page);
    fill(total, counted(page.total, "key"), filters.note());
    fill(verdict, page.notices);
  };
  const whenEmpty = () => {
    if (filters.pasted().length) return noSuchKey(filters.pasted());
    if (filters.isNarrowed()) {
      const all = h("a.button.plain", { href: "#/keys" }, "Show all keys");
      return emptyState("search", "No keys match", "Try other words, or other filters.", all);
    }
    const create = button("Create your first key", () => createKey(restart));
    return emptyState("keys", "No keys yet", "A key lets a program call the API.", create);
  };
  const fetchPage = async (cursor) => {
    // Neither may outlast the search that it was about, should this one fail.
    fill(verdict);
    const starts = filters.pasted();
    try {
      const page = await fetchKeys(filters.params(), cursor);
      return { ...page, notices: await pastedKeyNotices(starts, page.items, changed) };
    } catch (error) {
      fill(total);
      throw error;
    }
  };
  const list = pagedTable([ticked.column, ...columns(filters, changed)], fetchPage, whenEmpty, {
    cursors: keysAddress() === location.hash ? memory.read()?.cursors : undefined,
    onTurn,
    onPage,
  });

  return [
    pageHeader(
      "API keys",
      isAdmin() ? "Every key that can call the API for this organization." : "The keys that you own.",
      button("Create key", () => createKey(restart), { kind: "primary", symbol: "plus" }),
    ),
    h(
      "section.card.keys",
      filters.toolbar,
      h("div.toolbar.summary", filters.views, total, filters.sort),
      verdict,
      list,
      ticked.bar,
    ),
  ];
}
