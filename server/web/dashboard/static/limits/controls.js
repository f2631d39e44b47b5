// The controls for a window and for a quota.
import { h } from "../lib/dom.js";
import { wholeUnit } from "../lib/format.js";
import { countInput, field, select } from "../ui/form.js";

const UNITS = [
  [1, "second(s)"],
  [60, "minute(s)"],
  [3600, "hour(s)"],
  [86400, "day(s)"],
];
const LONGEST_SECONDS = 366 * 86400;
export const PERIODS = { month: "a month", day: "a day", lifetime: "in total" };

/** `most` is the input for the number of calls, and `name` that of the window's length. */
export function windowControls(most, name, milliseconds) {
  const seconds = milliseconds / 1000;
  const [, unit] = wholeUnit(seconds);
  const length = countInput(name, seconds / unit, {
    required: true,
    max: LONGEST_SECONDS / unit,
    class: "narrow",
    "aria-label": "Window length",
  });
  const bound = () => length.setAttribute("max", LONGEST_SECONDS / units.value);
  const units = select("unit", UNITS, { value: unit, "aria-label": "Window unit", onchange: bound });
  return h("div.inline", most, h("span.muted", "every"), length, units);
}

export function quotaField(quota) {
  const follow = () => {
    element.querySelector(".hint").hidden = period.value !== "lifetime";
  };
  const period = select("period", Object.entries(PERIODS), {
    value: quota?.period,
    "aria-label": "Quota period",
    onchange: follow,
  });
  const most = countInput("quota", quota?.max, { placeholder: "No quota" });
  const element = field("Quota", h("div.inline", most, period), "A quota in total never resets.");
  follow();
  return element;
}

export const quotaOf = ({ quota, period }, appliesTo) =>
  quota.value ? { max: quota.valueAsNumber, period: period.value, appliesTo } : null;
