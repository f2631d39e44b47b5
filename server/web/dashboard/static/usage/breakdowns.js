// A period's calls by key, by procedure and by reason.
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { counted, number } from "../lib/format.js";
import { readQuery, withQuery } from "../lib/query.js";
import { badge, button, card, muted, segments } from "../ui/parts.js";
import { loaded } from "../ui/states.js";
import { table } from "../ui/table.js";
import { errorRate, errorsOf, KINDS, tokensOf } from "./counts.js";

const FEW = 10;
const MOST_KEYS = 100;
const ORDERS = [
  ["calls", "Most calls"],
  ["errors", "Most errors"],
];

/** A bar in up to three colours, as long as the row's part of `most`. */
const shareBar = (row, most) =>
  h(
    "div.split",
    KINDS.map(
      ({ tone, of }) => of(row) > 0 && h(`div.${tone}`, { style: { width: `${(100 * of(row)) / most}%` } }),
    ),
  );

function countsTable(heading, name, rows) {
  if (!rows.length) return h("p.card-body.muted", "No call failed or was refused.");
  const most = Math.max(...rows.map(({ count }) => count));
  const amount = ({ label, of }) => [label, (row) => (of(row) ? number(of(row)) : muted("0")), "amount"];
  const columns = [
    [heading, (row) => [name(row), shareBar(row, most)], "lead"],
    ["Calls", ({ count }) => number(count), "amount"],
    ...KINDS.map(amount),
    ["Error rate", (row) => (errorsOf(row) ? errorRate(row) : muted(errorRate(row))), "amount"],
    amount({ label: "Units", of: ({ units }) => units }),
  ];
  if (rows.some(tokensOf)) columns.push(amount({ label: "Tokens", of: tokensOf }));
  return h("div.breakdown", table(columns, rows));
}

/** A ranked table with its two orders. `fetchRows(by, isLong)` gives { rows, total }. */
function rankedCard({ title, noun, heading, name, fetchRows }) {
  let [by, isLong] = ["calls", false];
  const lengthen = () => {
    isLong = true;
    return view.reload();
  };
  const view = loaded(
    () => fetchRows(by, isLong),
    ({ rows, total }) => [
      countsTable(heading, name, rows),
      total > rows.length &&
        h(
          "div.pager",
          muted(`The first ${rows.length} of ${counted(total, noun)}`),
          !isLong &&
            button("Show more", lengthen, { kind: "plain.small", "aria-label": `Show more ${noun}s` }),
        ),
    ],
  );
  const order = (chosen) => {
    by = chosen;
    view.reload();
  };
  const element = card({ title, actions: segments(`Order of ${noun}s`, ORDERS, by, order) }, view);
  element.reload = view.reload;
  return element;
}

/** A key's page opens on the same period. */
function keyName({ keyId, name, environment }) {
  const link = name && keeps("apiKeys") && h("a", { href: withQuery(`#/keys/${keyId}`, readQuery()) }, name);
  return h("div.inline.strong", link || name || h("code", keyId), environment === "test" && badge("Test"));
}

/** `fetchKeys(params)` calls usage.topKeys for the report's period. */
export const keysCard = (fetchKeys) =>
  rankedCard({
    title: "By key",
    noun: "key",
    heading: "Key",
    name: keyName,
    async fetchRows(by, isLong) {
      const { items, keyCount } = await fetchKeys({ by, limit: isLong ? MOST_KEYS : FEW });
      return { rows: items, total: keyCount };
    },
  });

/** `summary()` promises the report's usage.summary. A click on a name calls `onChoose` with it. */
export const proceduresCard = (summary, onChoose) =>
  rankedCard({
    title: "By procedure",
    noun: "procedure",
    heading: "Procedure",
    name: ({ procedure }) =>
      h(
        "button.link",
        { type: "button", title: "Show only these calls", onclick: () => onChoose(procedure) },
        h("code", procedure),
      ),
    async fetchRows(by, isLong) {
      const { procedures } = await summary();
      const rows =
        by === "calls" ? procedures : procedures.filter(errorsOf).sort((a, b) => errorsOf(b) - errorsOf(a));
      return { rows: isLong ? rows : rows.slice(0, FEW), total: rows.length };
    },
  });

/** The reasons of failed calls, beside those of refused ones. */
export function reasons(outcomes) {
  const ranking = ({ label, tone, of }) => {
    const rows = outcomes.filter(of).sort((a, b) => of(b) - of(a));
    const line = (row) =>
      h(
        "li",
        h(`span.share.${tone}`, { style: { width: `${(100 * of(row)) / of(rows[0])}%` } }),
        h("code", row.outcome),
        h("span", number(of(row))),
      );
    return h(
      "div.ranking",
      h("h3", `${label}, by reason`),
      rows.length ? h("ol", rows.map(line)) : h("p.muted", "None."),
    );
  };
  return h("div.rankings", KINDS.slice(1).map(ranking));
}
