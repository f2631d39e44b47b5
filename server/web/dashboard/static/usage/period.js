// The period of a usage report, and its controls. Counts are kept by UTC, so all times here are too.
import { fill, h } from "../lib/dom.js";
import { readQuery, validDate, writeQuery } from "../lib/query.js";
import { field, input } from "../ui/form.js";
import { segments } from "../ui/parts.js";

const HOUR = 3600e3;
const DAY = 24 * HOUR;
const MOST_DAYS = 366;
const MOST_DAYS_BY_HOUR = 3;
const USUAL = "24h";
const CUSTOM = "custom";
const PRESETS = new Map([
  [USUAL, { label: "24 hours", step: HOUR, count: 24 }],
  ["7d", { label: "7 days", step: DAY, count: 7 }],
  ["30d", { label: "30 days", step: DAY, count: 30 }],
  ["90d", { label: "90 days", step: DAY, count: 90 }],
]);

const inUtc = (options) => new Intl.DateTimeFormat(undefined, { ...options, timeZone: "UTC" });
const hourNames = inUtc({
  month: "short",
  day: "numeric",
  hour: "2-digit",
  minute: "2-digit",
  hourCycle: "h23",
});
const dayNames = inUtc({ month: "short", day: "numeric" });
const dates = inUtc({ dateStyle: "medium" });
const dateOf = (time) => new Date(time).toISOString().slice(0, 10);

/** `until` is the end of the last bucket. With `isOpen`, that one is still under way. */
function periodOf(since, until, step, isOpen) {
  const interval = step === HOUR ? "hour" : "day";
  const names = step === HOUR ? hourNames : dayNames;
  const span = step === HOUR && isOpen ? `Since ${names.format(since)}` : dates.formatRange(since, until - 1);
  return {
    interval,
    bounds: { since: new Date(since), until: new Date(until) },
    text: `${span}, by the ${interval}, in UTC`,
    buckets: Array.from({ length: (until - since) / step }, (_, index) => {
      const start = new Date(since + index * step);
      return { start: start.toISOString(), label: names.format(start) };
    }),
  };
}

function presetPeriod({ step, count }) {
  const until = (Math.floor(Date.now() / step) + 1) * step;
  return periodOf(until - count * step, until, step, true);
}

function customPeriod(from, to) {
  const [since, until] = [Date.parse(from), Date.parse(to) + DAY];
  return periodOf(since, until, until - since > MOST_DAYS_BY_HOUR * DAY ? DAY : HOUR, false);
}

function faultOf(from, to) {
  if (!validDate(from) || !validDate(to)) return "Give both dates, in 1970 or later.";
  if (from > to) return "The first day is after the last.";
  return Date.parse(to) - Date.parse(from) >= MOST_DAYS * DAY ? `Choose ${MOST_DAYS} days or fewer.` : null;
}

const isCustom = (query) => !faultOf(query.get("from"), query.get("to"));
const presetIn = (query) => (PRESETS.has(query.get("range")) ? query.get("range") : USUAL);

/** The period that the address names, or the usual one if it names none that makes sense. */
export function currentPeriod() {
  const query = readQuery();
  return isCustom(query)
    ? customPeriod(query.get("from"), query.get("to"))
    : presetPeriod(PRESETS.get(presetIn(query)));
}

/** The buttons that choose a period, and the dates that "Custom" opens. Both write to the address. */
export function periodControls(onChange) {
  const query = readQuery();
  const [from, to] = ["from", "to"].map((name) =>
    input(name, { type: "date", min: "1970-01-01", max: "9998-12-31", value: validDate(query.get(name)) }),
  );
  const fault = h("p.field-error", { role: "alert" });
  const useDates = () => {
    const problem = faultOf(from.value, to.value);
    fill(fault, problem);
    if (problem) return;
    writeQuery({ range: null, from: from.value, to: to.value });
    onChange();
  };
  const dateFields = h("div.dates", { onchange: useDates }, field("From", from), field("To", to), fault);

  const choose = (name) => {
    dateFields.hidden = name !== CUSTOM;
    if (name === CUSTOM) {
      const { since, until } = currentPeriod().bounds;
      [from.value, to.value] = [dateOf(since), dateOf(until - 1)];
      return useDates();
    }
    writeQuery({ range: name === USUAL ? null : name, from: null, to: null });
    onChange();
  };
  // An address with dates that make no sense opens them, to say what is wrong.
  const hasDates = query.has("from") || query.has("to");
  dateFields.hidden = !hasDates;
  fill(fault, hasDates && faultOf(query.get("from"), query.get("to")));
  const choices = [...[...PRESETS].map(([name, { label }]) => [name, label]), [CUSTOM, "Custom"]];
  return [segments("Period", choices, hasDates ? CUSTOM : presetIn(query), choose), dateFields];
}
