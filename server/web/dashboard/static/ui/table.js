import { call, currentActor } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { number } from "../lib/format.js";
import { icon } from "./icons.js";
import { button } from "./parts.js";
import { loaded } from "./states.js";

export const PAGE_SIZE = 25;

/**
 * `columns` are [heading, cell of an item, class, extras]. On a phone each row stacks, labelled by its headings.
 * Extras may have `heading(text)`, to draw the heading otherwise, and `sorted()`, for its aria-sort.
 */
export function table(columns, items) {
  const heading = ([text, , kind, extras = {}]) =>
    h(
      "th",
      { scope: "col", class: kind, "aria-sort": extras.sorted?.() },
      extras.heading?.(text) ?? (text || h("span.unseen", "Actions")),
    );
  const row = (item) =>
    h(
      "tr",
      columns.map(([text, cell, kind]) => h("td", { "data-label": text, class: kind }, cell(item))),
    );
  return h("div.table", h("table", h("thead", h("tr", columns.map(heading))), h("tbody", items.map(row))));
}

/** The extras of a column that sorts by `name`. `order()` gives the present { sort, descending }. */
export const sortable = (name, order, onclick) => ({
  heading: (text) => h("button.sorter", { type: "button", onclick }, text, icon("up")),
  sorted: () => order().sort === name && (order().descending ? "descending" : "ascending"),
});

/**
 * One page at a time, so that a list of any length is as quick as a short one.
 * `fetchPage(cursor)` gives { items, nextCursor, total? }. `restart()` goes back to the first page.
 * To come back to a page, keep the `cursors` that `onTurn` is given. `onPage` sees each page before it is drawn.
 */
export function pagedTable(columns, fetchPage, whenEmpty, options = {}) {
  const { onTurn, onPage, pageSize = PAGE_SIZE } = options;
  let { cursors = [null] } = options;
  const turnTo = async (next) => {
    cursors = next;
    await view.reload();
    if (view.getBoundingClientRect().top < 0) view.parentElement?.scrollIntoView();
  };
  const load = async () => {
    const asked = cursors;
    onTurn?.(asked);
    const page = await fetchPage(asked.at(-1));
    if (page.items.length || asked.length === 1 || asked !== cursors) return page;
    // All that was on this page has gone.
    cursors = asked.slice(0, -1);
    return load();
  };
  const render = (page) => {
    const { items, nextCursor, total } = page;
    const shown = cursors;
    const first = shown.length === 1;
    onPage?.(page);
    if (first && !items.length) return whenEmpty();
    const last = nextCursor ? Math.max(Math.ceil(total / pageSize), shown.length + 1) : shown.length;
    const pager = h(
      "div.pager",
      h("span.muted", `Page ${number(shown.length)}`, total > 0 && ` of ${number(last)}`),
      button("Previous", () => turnTo(shown.slice(0, -1)), { kind: "plain.small", disabled: first }),
      button("Next", () => shown === cursors && turnTo([...shown, nextCursor]), {
        kind: "plain.small",
        disabled: !nextCursor,
      }),
    );
    return [table(columns, items), (nextCursor || !first) && pager];
  };
  const view = loaded(load, render);
  view.restart = () => turnTo([null]);
  return view;
}

/** Options for a page's `pagedTable`, with which Back, Forward and a reload return to the page of the list. */
export function keptInHistory() {
  const path = () => location.hash.split("?")[0];
  // An earlier entry may be from another organization.
  const owner = () => JSON.stringify([path(), currentActor().headers["X-Member-ID"]]);
  const own = owner();
  return {
    cursors: history.state?.owner === own ? history.state.cursors : undefined,
    onTurn: (cursors) => owner() === own && history.replaceState({ owner: own, cursors }, ""),
  };
}

export const pagesOf =
  (method, params = {}) =>
  (cursor) =>
    call(method, { ...params, cursor, limit: PAGE_SIZE });
