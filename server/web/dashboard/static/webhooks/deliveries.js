// An endpoint's log of deliveries, and one delivery with its body and attempts.
import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { dateTime, number, timeAgo } from "../lib/format.js";
import { readQuery, writeQuery } from "../lib/query.js";
import { openDialog } from "../ui/dialog.js";
import { button, card, copyable, facts, muted, segments, twoLines } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";
import { keptInHistory, pagedTable, pagesOf, table } from "../ui/table.js";
import { toast } from "../ui/toast.js";
import { deliveryBadge, resultOf } from "./status.js";

const STATES = [
  [null, "All"],
  ["succeeded", "Succeeded"],
  ["pending", "Pending"],
  ["failed", "Failed"],
];
const ATTEMPT_COLUMNS = [
  ["Time", ({ at }) => dateTime(at)],
  ["Result", resultOf, "text"],
  ["Took", ({ durationMs }) => `${number(durationMs)} ms`],
];

function showDelivery(delivery, changed) {
  const { id, webhookId, type, eventId, attempts, nextAttemptAt, createdAt, body } = delivery;
  return openDialog({ title: type, wide: true }, (close) => {
    const resend = async () => {
      await call("webhooks.redeliver", { id: webhookId, deliveryId: id });
      close();
      toast("The event is on its way again");
      changed();
    };
    return h(
      "form",
      h(
        "div.fields",
        facts([
          ["State", deliveryBadge(delivery)],
          ["Event id", h("code", eventId)],
          ["Happened", dateTime(createdAt)],
          attempts.length && nextAttemptAt && ["Next attempt", timeAgo(nextAttemptAt)],
        ]),
        h(
          "div.field",
          h("h3", "Attempts"),
          attempts.length ? table(ATTEMPT_COLUMNS, attempts.toReversed()) : muted("None yet."),
        ),
        h("div.field", h("h3", "Body"), copyable("body", JSON.stringify(body, null, 2))),
      ),
      h("div.form-buttons", button("Send again", resend, { symbol: "rotate" })),
    );
  });
}

function lastResult({ attempts, nextAttemptAt }) {
  if (!attempts.length) return muted("Not tried yet");
  const next = nextAttemptAt && h("div.muted.small", "Next attempt: ", timeAgo(nextAttemptAt));
  return h("div", h("div", resultOf(attempts.at(-1))), next);
}

/** Its `refresh()` redraws the page that is shown, if anything on it has changed. */
export function deliveriesCard(id, changed) {
  let state = STATES.find(([value]) => value === readQuery().get("state"))?.[0] ?? null;
  let shown = { cursor: null };
  const fetchPage = (cursor) => pagesOf("webhooks.deliveries", { id, state })(cursor);
  const list = pagedTable(
    [
      ["Event", (delivery) => twoLines(delivery.type, h("code", delivery.eventId)), "lead"],
      ["State", deliveryBadge],
      ["Last result", lastResult, "text"],
      ["Attempts", ({ attempts }) => number(attempts.length)],
      ["Happened", ({ createdAt }) => timeAgo(createdAt)],
      ["", (delivery) => button("View", () => showDelivery(delivery, changed), { kind: "plain.small" })],
    ],
    async (cursor) => {
      const page = await fetchPage(cursor);
      shown = { cursor, text: JSON.stringify(page) };
      return page;
    },
    () =>
      state
        ? emptyState("search", `No ${state} deliveries`, "Choose All to see the others.")
        : emptyState("webhooks", "No deliveries yet", "Send a test event to see one here."),
    keptInHistory(),
  );
  const filter = segments("Filter by state", STATES, state, (chosen) => {
    state = chosen;
    writeQuery({ state });
    list.restart();
  });
  const description = "Newest first. One that fails is tried 10 times in three days. Each is kept 7 days.";
  const element = card({ title: "Deliveries", description, actions: filter }, list);
  element.refresh = async () => {
    if (JSON.stringify(await fetchPage(shown.cursor)) !== shown.text) await list.reload();
  };
  return element;
}
