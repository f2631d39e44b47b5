import { call } from "../lib/api.js";
import { every, h } from "../lib/dom.js";
import { counted, dateTime, number } from "../lib/format.js";
import { backLink, button, card, chips, facts, notice, pageHeader } from "../ui/parts.js";
import { emptyState, loaded } from "../ui/states.js";
import { editWebhook, enable, resendAll, sendTest, webhookMenu } from "../webhooks/actions.js";
import { deliveriesCard } from "../webhooks/deliveries.js";
import { endpointBadge, WHY_DISABLED } from "../webhooks/status.js";

const REFRESH_SECONDS = 3;

function notices(webhook, changed) {
  const { enabled, disabledReason, failed, pending, lastAttempt, dropped } = webhook;
  const waiting = lastAttempt?.error ? pending : 0;
  const link = (label, action) => button(label, () => action(webhook, changed), { kind: "plain.small" });
  const withAction = (tone, text, action) => notice(tone, h("div.inline.wrap", h("span", text), action));
  const why = WHY_DISABLED[disabledReason] ?? "This endpoint is disabled.";
  return [
    !enabled &&
      withAction(
        disabledReason ? "danger" : "info",
        `${why} New events are not kept for it.`,
        link("Enable", enable),
      ),
    failed + waiting > 0 &&
      withAction(
        "warning",
        [
          failed > 0 && `${counted(failed, "event")} could not be delivered. `,
          waiting > 0 && `${counted(waiting, "event")} will be tried later.`,
        ],
        link("Send all again", resendAll),
      ),
    dropped > 0 &&
      notice("warning", `${counted(dropped, "event")} had to be dropped, since too many were pending.`),
  ];
}

const details = (webhook) =>
  card(
    { title: "Details" },
    facts([
      ["State", endpointBadge(webhook)],
      ["URL", h("code", webhook.url)],
      ["Events", chips(webhook.events ?? [], "Every event")],
      webhook.includeTestEvents && ["Test events", "Included"],
      webhook.pending && ["Pending", number(webhook.pending)],
      webhook.previousSecretExpiresAt && [
        "Old secret",
        `Signs too until ${dateTime(webhook.previousSecretExpiresAt)}`,
      ],
      ["Id", h("code", webhook.id)],
      ["Added", dateTime(webhook.createdAt)],
    ]),
  );

export function webhookPage({ id, signal }) {
  let shown;
  const find = async () => (await call("webhooks.list")).find((each) => each.id === id);
  // A redraw would move the focus, so it waits for news.
  const refresh = async () => {
    if (JSON.stringify(await find()) !== shown) await view.refresh();
    await deliveries.refresh();
  };
  const changed = () => refresh().catch(() => null);
  const deleted = () => {
    location.hash = "#/webhooks";
  };
  const render = (webhook) => {
    shown = JSON.stringify(webhook);
    deliveries.hidden = !webhook;
    if (!webhook) return emptyState("search", "No such endpoint", "It may have been deleted.");
    return [
      pageHeader(
        new URL(webhook.url).host,
        webhook.description,
        button("Send test event", () => sendTest(webhook, changed)),
        button("Edit", () => editWebhook(webhook, changed)),
        webhookMenu(webhook, { changed, deleted }),
      ),
      notices(webhook, changed),
      details(webhook),
    ];
  };
  const deliveries = deliveriesCard(id, changed);
  const view = loaded(find, render);
  every(REFRESH_SECONDS, signal, () => document.querySelector("dialog") || changed());
  return [backLink("#/webhooks", "Webhooks"), view, deliveries];
}
