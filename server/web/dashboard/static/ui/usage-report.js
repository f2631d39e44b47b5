// Totals, a chart and two breakdowns, for the organization or for one key.
import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { number } from "../lib/format.js";
import { barChart } from "./chart.js";
import { card, segments } from "./parts.js";
import { emptyState, loaded } from "./states.js";

const hours = new Intl.DateTimeFormat(undefined, { weekday: "short", hour: "numeric", minute: "2-digit" });
const days = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric", timeZone: "UTC" });
const RANGES = [
  { label: "24 hours", interval: "hour", length: 3600e3, count: 24, names: hours },
  { label: "7 days", interval: "day", length: 86400e3, count: 7, names: days },
  { label: "30 days", interval: "day", length: 86400e3, count: 30, names: days },
];

/** [value of `field`, sum of `amount`] for each value, the largest first. */
function sums(items, field, amount) {
  const totals = new Map();
  for (const item of items) totals.set(item[field], (totals.get(item[field]) ?? 0) + amount(item));
  return [...totals].filter(([, total]) => total > 0).sort((a, b) => b[1] - a[1]);
}

const servedOf = ({ count, refused }) => count - refused;
const refusedOf = ({ refused }) => refused;

function bucketsOf({ since, items }, { length, count, names }) {
  const [served, refused] = [servedOf, refusedOf].map((amount) => new Map(sums(items, "start", amount)));
  return Array.from({ length: count }, (_, index) => {
    const start = new Date(Date.parse(since) + index * length);
    const at = start.toISOString();
    return { label: names.format(start), served: served.get(at) ?? 0, refused: refused.get(at) ?? 0 };
  });
}

function ranking(title, kind, entries) {
  const line = ([name, total]) =>
    h(
      "li",
      h(`span.share.${kind}`, { style: { width: `${(100 * total) / entries[0][1]}%` } }),
      h("code", name),
      h("span", number(total)),
    );
  return h(
    "div.ranking",
    h("h3", title),
    entries.length ? h("ol", entries.slice(0, 8).map(line)) : h("p.muted", "None."),
  );
}

function report({ usage, range }) {
  const { total, refused, items } = usage;
  if (!total)
    return emptyState(
      "usage",
      `No calls in the last ${range.label}`,
      "Calls made with a key show up here within seconds.",
    );
  const stat = (label, value) => h("div.stat", h("div.muted", label), h("div.figure", value));
  return [
    h(
      "div.stats",
      stat("Served", number(total - refused)),
      stat("Refused", number(refused)),
      stat("Refusal rate", `${((100 * refused) / total).toFixed(1)}%`),
    ),
    barChart(bucketsOf(usage, range)),
    h(
      "div.rankings",
      ranking("Served, by procedure", "served", sums(items, "procedure", servedOf)),
      ranking("Refused, by reason", "refused", sums(items, "outcome", refusedOf)),
    ),
  ];
}

export function usageReport(title, keyId = null) {
  let chosen = RANGES[0];
  const view = loaded(async () => {
    const range = chosen;
    const since = new Date(Date.now() - (range.count - 1) * range.length);
    const groupBy = ["procedure", "outcome"];
    return { range, usage: await call("usage.get", { keyId, interval: range.interval, since, groupBy }) };
  }, report);
  const choose = (range) => {
    chosen = range;
    view.reload();
  };
  const ranges = RANGES.map((range) => [range, range.label]);
  return card({ title, actions: segments("Period", ranges, chosen, choose) }, view);
}
