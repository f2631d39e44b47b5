// Totals, a chart and the breakdowns, for the organization or for one key.
import { call } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { counted, number } from "../lib/format.js";
import { readQuery, writeQuery } from "../lib/query.js";
import { keysCard, proceduresCard, reasons } from "../usage/breakdowns.js";
import { errorRate, errorsOf, KINDS, tokensOf } from "../usage/counts.js";
import { currentPeriod, periodControls } from "../usage/period.js";
import { barChart } from "./chart.js";
import { button, card, muted } from "./parts.js";
import { emptyState, loaded } from "./states.js";

const NO_CALLS = { count: 0, failed: 0, refused: 0, units: 0 };
// A job or a signed-in member is billed units with no call of a key.
const isUsed = ({ count, units }) => count > 0 || units > 0;

function overview(summary, period) {
  const { retentionDays } = summary;
  const isPastRetention = Date.now() - period.bounds.since > retentionDays * 86400e3;
  const kept = isPastRetention && `This server keeps counts for ${counted(retentionDays, "day")}.`;
  if (!isUsed(summary))
    return emptyState(
      "usage",
      "No calls in this period",
      kept || "Calls made with a key show up here within seconds.",
    );

  const stat = (label, value) => h("div.stat", h("div.muted", label), h("div.figure", value));
  const byStart = new Map(summary.buckets.map((bucket) => [bucket.start, bucket]));
  return [
    h(
      "div.stats",
      KINDS.map(({ label, of }) => stat(label, number(of(summary)))),
      stat("Error rate", errorRate(summary)),
      stat("Units billed", number(summary.units)),
      tokensOf(summary) > 0 && [
        stat("Prompt tokens", number(summary.promptTokens)),
        stat("Completion tokens", number(summary.completionTokens)),
      ],
    ),
    barChart(
      period.buckets.map(({ start, label }) => ({ label, ...(byStart.get(start) ?? NO_CALLS) })),
      KINDS,
    ),
    h(
      "p.footnote",
      "A failed call ran and ended in an error. A refused one was turned away before it ran. ",
      "A call may cost several units, and so may the work of jobs and signed-in members, which has no key. ",
      kept,
    ),
    errorsOf(summary) > 0 && reasons(summary.outcomes),
  ];
}

/**
 * `whose` is { keyId }, or the operator's { organizationId }. Without it, the report is of all the caller's keys.
 * The period and the chosen procedure are in the page's address.
 */
export function usageReport(title, whose) {
  const periodText = h("span");
  const narrowing = h("div.narrowing");
  let period, filters, summary;

  function ask() {
    const procedure = readQuery().get("procedure")?.slice(0, 200) || null;
    period = currentPeriod();
    filters = { ...period.bounds, procedure };
    fill(periodText, period.text);
    fill(
      narrowing,
      procedure && [
        h("span", muted("Only calls of "), h("code", procedure)),
        button("Show all procedures", () => narrowTo(null), { kind: "plain.small" }),
      ],
    );
    summary = call("usage.summary", { ...filters, interval: period.interval, ...whose });
    return summary;
  }

  function narrowTo(procedure) {
    writeQuery({ procedure });
    view.reload();
    view.focus({ preventScroll: true });
    narrowing.closest(".card").scrollIntoView({ block: "nearest" });
  }

  // The keys are asked for beside the summary, but shown only once that has come and has calls.
  const breakdowns = h("div.breakdowns", { hidden: true });
  const view = loaded(
    async () => {
      const asked = ask();
      for (const each of breakdowns.children) each.reload();
      const found = await asked.catch(() => NO_CALLS);
      if (asked === summary) breakdowns.hidden = !isUsed(found);
      return asked;
    },
    (found) => overview(found, period),
  );
  fill(
    breakdowns,
    !whose && keysCard((params) => call("usage.topKeys", { ...filters, ...params })),
    proceduresCard(() => summary, narrowTo),
  );
  const [periods, dates] = periodControls(view.reload);
  const main = card({ title, description: periodText, actions: periods }, dates, narrowing, view);
  main.classList.add("usage");
  return [main, breakdowns];
}
