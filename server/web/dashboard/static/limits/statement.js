// An organization's statement, one month at a time. The tenant and the operator see the same card.
import { fill, h } from "../lib/dom.js";
import { number } from "../lib/format.js";
import { badge, button, card, muted, twoLines } from "../ui/parts.js";
import { loaded } from "../ui/states.js";
import { table } from "../ui/table.js";

const moments = new Intl.DateTimeFormat(undefined, {
  dateStyle: "medium",
  timeStyle: "short",
  hourCycle: "h23",
  timeZone: "UTC",
});
const span = (from, until) => `${moments.format(new Date(from))} to ${moments.format(new Date(until))}`;

const AMOUNTS = {
  includedUnits: "Included",
  overageUnits: "Overage",
  creditUnits: "Credits",
  units: "Units",
};
const COLUMNS = [
  ["Plan", ({ plan, from, until }) => twoLines(plan ?? "No plan", span(from, until)), "lead"],
  ...Object.entries(AMOUNTS).map(([name, label]) => [label, (line) => number(line[name]), "amount"]),
];

/** `fetchAt(time)` gives the statement of the period around a time, or for null the present one. */
export function statementCard(fetchAt) {
  const period = h("span");
  // Those of the periods that were left for an earlier one. The present period has none.
  const times = [null];
  const view = loaded(
    () => fetchAt(times.at(-1)),
    ({ start, end, final, lines }) => {
      fill(period, `${span(start, end)}, in UTC `, final ? badge("Final") : badge("Still open", "warning"));
      const depth = times.length;
      const turn = (label, step, disabled) =>
        button(label, () => depth === times.length && step() !== undefined && view.reload(), {
          kind: "plain.small",
          disabled,
        });
      const total = lines.reduce((sum, { units }) => sum + units, 0);
      return [
        lines.length
          ? h("div.breakdown", table(COLUMNS, lines))
          : h("p.card-body.muted", "Nothing was used."),
        h(
          "div.pager",
          muted(`Units in all: ${number(total)}`),
          turn("Earlier", () => times.push(new Date(new Date(start) - 1)), lines[0]?.from !== start),
          turn("Later", () => times.pop(), depth === 1),
        ),
      ];
    },
  );
  return card({ title: "Statement", description: period }, view);
}
