// The windows and the quota that several keys share, a member's or a plan's: in words, and as fields.

import { ApiError } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { number, period } from "../lib/format.js";
import { countInput, field, input } from "../ui/form.js";
import { button, iconButton } from "../ui/parts.js";
import { PERIODS, quotaField, quotaOf, windowControls } from "./controls.js";

export const OVERAGE = {
  refuse: "Calls are refused",
  bill: "Calls are billed as overage",
  credits: "Calls spend credits",
};

const MOST_WINDOWS = 10;
const NEW_WINDOW = { timeWindow: 60000 };

/** "60 per minute · 1,000 a month". */
export function limitsSummary({ windows, quota }) {
  const line = ({ max, appliesTo }, span) => `${number(max)} ${span}${appliesTo ? ` (${appliesTo})` : ""}`;
  const lines = windows.map((each) => line(each, `per ${period(each.timeWindow / 1000)}`));
  return [...lines, ...(quota ? [line(quota, PERIODS[quota.period])] : [])].join(" · ");
}

const targetField = (limit) =>
  field(
    "Applies to",
    input("appliesTo", { value: limit?.appliesTo, placeholder: "Every call", maxlength: 200 }),
  );

const targetOf = ({ appliesTo }) => appliesTo.value.trim() || null;

const windowOf = ({ elements }) => ({
  max: elements.max.valueAsNumber,
  timeWindow: elements.timeWindow.value * elements.unit.value * 1000,
  appliesTo: targetOf(elements),
});

function windowList(initial) {
  const rows = h("div.stack.loose");
  // A draft brings its rows back through this.
  const count = input("windowCount", { type: "hidden", onchange: () => resize(Number(count.value)) });
  const resize = (length) => {
    while (rows.children.length > length) rows.lastChild.remove();
    while (rows.children.length < length) add(NEW_WINDOW);
    follow();
  };
  const follow = () => {
    count.value = rows.children.length;
    count.dispatchEvent(new Event("input", { bubbles: true }));
    rows.hidden = !rows.children.length;
    more.disabled = rows.children.length >= MOST_WINDOWS;
  };
  const add = (limit) => {
    const remove = () => {
      row.remove();
      follow();
      more.focus();
    };
    const most = countInput("max", limit.max, { required: true, placeholder: "Calls" });
    const row = h(
      "fieldset.limit-row",
      field("Rate limit", windowControls(most, "timeWindow", limit.timeWindow)),
      targetField(limit),
      iconButton("close", "Remove rate limit", remove),
    );
    rows.append(row);
    follow();
    return most;
  };
  const more = button("Add rate limit", () => add(NEW_WINDOW).focus(), {
    kind: "plain.small",
    symbol: "plus",
  });
  initial.forEach(add);
  follow();
  return { count, rows, more };
}

/** `read()` gives { windows, quota }. `blame(error)` points an error's issues at these fields, and throws it. */
export function sharedLimitFields(limits) {
  const { count, rows, more } = windowList(limits?.windows ?? []);
  const quota = h("fieldset.limit-row", quotaField(limits?.quota), targetField(limits?.quota));
  // Rows repeat their names, so an issue's path is followed to its control here.
  const controlAt = ([, part, ...rest]) =>
    part === "quota"
      ? quota.elements[rest[0] === "max" ? "quota" : rest[0]]
      : part === "windows"
        ? rows.children[rest[0]]?.elements[rest[1]]
        : null;
  const hint = `A limit applies to every call, unless you narrow it: “query” for calls that read, “mutation” for calls that write, or a name from the API reference${keeps("chat") ? ", such as “chat”" : ""}.`;
  return {
    quota,
    windows: [count, rows, h("div", more), h("p.hint", hint)],
    read: () => ({
      windows: [...rows.children].map(windowOf),
      quota: quotaOf(quota.elements, targetOf(quota.elements)),
    }),
    blame(error) {
      if (error instanceof ApiError) for (const issue of error.issues) issue.control = controlAt(issue.path);
      throw error;
    },
  };
}
