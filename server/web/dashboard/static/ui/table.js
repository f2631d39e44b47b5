import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { button } from "./parts.js";
import { loaded } from "./states.js";

/** `columns` are [heading, cell of an item, class]. On a phone each row stacks, labelled by its headings. */
export function table(columns, items) {
  const heading = ([text, , kind]) =>
    h("th", { scope: "col", class: kind }, text || h("span.unseen", "Actions"));
  const row = (item) =>
    h(
      "tr",
      columns.map(([text, cell, kind]) => h("td", { "data-label": text, class: kind }, cell(item))),
    );
  return h("div.table", h("table", h("thead", h("tr", columns.map(heading))), h("tbody", items.map(row))));
}

/**
 * One page at a time, so that a list of any length is as quick as a short one.
 * `fetchPage(cursor)` gives { items, nextCursor }. `restart()` goes back to the first page.
 */
export function pagedTable(columns, fetchPage, whenEmpty) {
  let cursors = [null];
  const turnTo = (next) => {
    cursors = next;
    return view.reload();
  };
  const render = ({ items, nextCursor }) => {
    const first = cursors.length === 1;
    if (first && !items.length) return whenEmpty();
    const pager = h(
      "div.pager",
      h("span.muted", `Page ${cursors.length}`),
      button("Previous", () => turnTo(cursors.slice(0, -1)), { kind: "plain.small", disabled: first }),
      button("Next", () => turnTo([...cursors, nextCursor]), { kind: "plain.small", disabled: !nextCursor }),
    );
    return [table(columns, items), (nextCursor || !first) && pager];
  };
  const view = loaded(() => fetchPage(cursors.at(-1)), render);
  view.restart = () => turnTo([null]);
  return view;
}

export const PAGE_SIZE = 25;

export const pagesOf =
  (method, params = {}) =>
  (cursor) =>
    call(method, { ...params, cursor, limit: PAGE_SIZE });
