// The value of a changed field, in words.
import { dateTime, number, period } from "../lib/format.js";
import { PERIODS } from "../limits/controls.js";
import { fieldLabel } from "./wording.js";

const TIME = /^\d{4}-\d\d-\d\dT\d\d:\d\d/;
const asWritten = (value) => (typeof value === "string" ? value : JSON.stringify(value));
const isEmpty = (value) => value === null || (typeof value === "object" && !Object.keys(value).length);

/** The lines that say it, or none for an empty value. `names` maps the ids that it may hold to their names. */
export function valueLines(field, value, names = new Map()) {
  if (isEmpty(value)) return [];
  // It is the user's own, so nothing in it is a time or a limit.
  if (field === "metadata") return Object.entries(value).map(([name, each]) => `${name}: ${asWritten(each)}`);
  if (Array.isArray(value)) return value.flatMap((each) => valueLines(field, each, names));
  if (typeof value === "boolean") return [value ? "Yes" : "No"];
  if (typeof value === "number")
    return [field === "rateLimitTimeWindow" ? `Per ${period(value / 1000)}` : number(value)];
  if (typeof value === "string")
    return [/(At|Anchor)$/.test(field) && TIME.test(value) ? dateTime(value) : (names.get(value) ?? value)];
  if (!("max" in value && (value.timeWindow || value.period))) return labelled(value, names);
  const { max, timeWindow, period: span, ...rest } = value;
  const limit = `${number(max)} ${timeWindow ? `per ${period(timeWindow / 1000)}` : PERIODS[span]}`;
  return [[limit, ...labelled(rest, names)].join(" · ")];
}

const labelled = (fields, names) =>
  Object.entries(fields)
    .map(([field, value]) => [fieldLabel(field), valueLines(field, value, names)])
    .filter(([, lines]) => lines.length)
    .map(([label, lines]) => `${label}: ${lines.join(", ")}`);
