import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { number, timeAgo } from "../lib/format.js";
import { button, chips, muted, pageHeader, twoLines } from "../ui/parts.js";
import { emptyState, loaded } from "../ui/states.js";
import { table } from "../ui/table.js";
import { addWebhook, editWebhook, webhookMenu } from "../webhooks/actions.js";
import { endpointBadge } from "../webhooks/status.js";

const TYPES_SHOWN = 2;

const eventsOf = ({ events }) =>
  events?.length > TYPES_SHOWN ? `${events.length} types` : chips(events ?? [], "Every event");

function backlog({ pending, failed }) {
  const parts = [pending && `${number(pending)} pending`, failed && `${number(failed)} failed`];
  return parts.filter(Boolean).join(", ") || muted("None");
}

export function webhooksPage() {
  const changed = () => view.reload();
  const actions = (webhook) =>
    webhookMenu(webhook, { changed, first: [["Edit…", () => editWebhook(webhook, changed)]] });
  const link = ({ id, url }) => h("a", { href: `#/webhooks/${id}` }, url);
  const columns = [
    ["Endpoint", (webhook) => twoLines(link(webhook), webhook.description), "lead"],
    ["State", endpointBadge],
    ["Events", eventsOf],
    ["Last attempt", ({ lastAttempt }) => (lastAttempt ? timeAgo(lastAttempt.at) : muted("Never"))],
    ["Undelivered", backlog],
    ["", actions, "row-actions"],
  ];
  const none = () =>
    emptyState(
      "webhooks",
      "No endpoints yet",
      "Add one to hear that a key is about to expire, or a quota to run out, before your customers do.",
    );
  const view = loaded(
    () => call("webhooks.list"),
    (webhooks) => (webhooks.length ? table(columns, webhooks) : none()),
  );
  return [
    pageHeader(
      "Webhooks",
      "Changes and warnings are posted to your endpoints as they happen, signed so that you can trust them.",
      button("Add endpoint", addWebhook, { kind: "primary", symbol: "plus" }),
    ),
    h("section.card", view),
  ];
}
