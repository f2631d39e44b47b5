// The organizations that call the most, and those that store the most.
import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { bytes, number } from "../lib/format.js";
import { card, muted, pageHeader, segments, twoLines } from "../ui/parts.js";
import { loaded } from "../ui/states.js";
import { table } from "../ui/table.js";
import { organizationLink } from "./links.js";
import { nameCell } from "./organizations.js";
import { may } from "./staff.js";

const SUMS = [
  ["count", "Calls"],
  ["refused", "Refused"],
  ["units", "Units"],
];
const PERIODS = [
  [1, "This hour"],
  [24, "24 hours"],
];

const BUSY_COLUMNS = [
  [
    "Name",
    ({ organizationId: id, name }) => twoLines(name ? organizationLink(id, name) : "Deleted", h("code", id)),
    "lead",
  ],
  ...SUMS.map(([name, label]) => [label, (row) => number(row[name]), "amount"]),
];
const LARGE_COLUMNS = [
  ["Name", nameCell, "lead"],
  ["Stored", ({ storedBytes }) => bytes(storedBytes), "amount"],
  ["Cap", ({ limits: { maxStoredBytes: most } }) => (most ? bytes(most) : muted("None")), "amount"],
];

const ranking = (columns) => (rows) =>
  rows.length ? h("div.breakdown", table(columns, rows)) : h("p.card-body.muted", "None.");

function busiest() {
  const params = { by: "count", hours: 1 };
  const view = loaded(() => call("usage.busiest", params), ranking(BUSY_COLUMNS));
  const choice = (label, name, choices) =>
    segments(label, choices, params[name], (value) => {
      params[name] = value;
      view.reload();
    });
  return card(
    { title: "Busiest", actions: [choice("Order", "by", SUMS), choice("Period", "hours", PERIODS)] },
    view,
  );
}

const largest = () =>
  card(
    { title: "Largest" },
    loaded(() => call("orgs.largest"), ranking(LARGE_COLUMNS)),
  );

export const rankingsPage = () => [
  pageHeader("Top tenants", "The ten that call the most, and the ten that store the most."),
  may("usage.busiest") && busiest(),
  may("orgs.largest") && largest(),
];
