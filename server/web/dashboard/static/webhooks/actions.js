// What an admin can do to an endpoint. Each action calls `changed` once it has changed something.
import { ApiError, call, currentActor } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { counted, dateTime } from "../lib/format.js";
import { confirmDialog, formDialog, secretDialog } from "../ui/dialog.js";
import { field, select } from "../ui/form.js";
import { menu } from "../ui/menu.js";
import { copyable, notice } from "../ui/parts.js";
import { toast } from "../ui/toast.js";
import { webhookForm } from "./form.js";

const GRACES = [
  ["86400", "For 24 hours"],
  ["3600", "For 1 hour"],
  ["604800", "For 7 days"],
  ["0", "Stop using it now"],
];
const VERIFYING = `from standardwebhooks import Webhook

event = Webhook(secret).verify(raw_body, headers)`;

const showSecret = (title, { secret, previousSecretExpiresAt: until }) =>
  secretDialog(
    title,
    notice("warning", "Copy the signing secret now. It will not be shown again."),
    h("div.field", h("h3", "Signing secret"), copyable("signing secret", secret)),
    h(
      "div.field",
      h("h3", "Check each event with it"),
      copyable("example", VERIFYING),
      h("p.hint", "This is Python. Standard Webhooks has a library for most languages."),
    ),
    until && h("p.muted", `Events are signed with the old secret too until ${dateTime(until)}.`),
  );

export async function addWebhook() {
  const made = await webhookForm();
  if (!made) return;
  await showSecret("Endpoint added", made);
  location.hash = `#/webhooks/${made.id}`;
}

export async function editWebhook(webhook, changed) {
  if (!(await webhookForm(webhook))) return;
  toast("Endpoint saved");
  changed();
}

export async function sendTest({ id }, changed) {
  await call("webhooks.test", { id });
  toast("A test event is on its way");
  changed();
}

export async function enable({ id }, changed) {
  await call("webhooks.update", { id, enabled: true });
  toast("Endpoint enabled");
  changed();
}

async function disable({ id, pending }, changed) {
  const waiting = pending
    ? ` What is pending (${counted(pending, "event")}) fails, and can be sent again.`
    : "";
  const text = `Events that happen while it is disabled are not kept for it.${waiting}`;
  const turnOff = () => call("webhooks.update", { id, enabled: false });
  if (!(await confirmDialog("Disable this endpoint?", text, "Disable endpoint", turnOff))) return;
  toast("Endpoint disabled");
  changed();
}

/** When the endpoint's old secret stops signing, if it has one. The page may be older than the last rotation. */
const graceEnd = async (id) =>
  (await call("webhooks.list")).find((each) => each.id === id)?.previousSecretExpiresAt;

function secondRotationNotice(until, isRetry) {
  const effect = `ends the old secret at once, though it was to sign until ${dateTime(until)}. A receiver that still uses it will refuse every event.`;
  return notice(
    "warning",
    isRetry
      ? `The reply to your last rotation was lost. Repeat it with the same choice to see its secret. A further rotation ${effect}`
      : `The last rotation is not over. A second one ${effect}`,
  );
}

async function rotateSecret({ id }, changed) {
  const isRetry = () => currentActor().retries.isRetry("webhooks.rotateSecret", { id });
  const warning = h("div.live", { role: "status" });
  let until;
  /** Resolves to whether there is a rotation that the dialog had not warned of. */
  const look = async () => {
    const known = until;
    until = await graceEnd(id);
    fill(warning, until && secondRotationNotice(until, isRetry()));
    return until && until !== known;
  };
  const rotate = async ({ graceSeconds }) => {
    if (!isRetry() && (await look()))
      throw new ApiError({
        message: "The secret has been rotated since this form was opened. Read the warning first.",
      });
    return call("webhooks.rotateSecret", { id, graceSeconds: Number(graceSeconds.value) });
  };
  await look();
  const rotated = await formDialog(
    { title: "Rotate the signing secret", action: "Rotate secret", draft: false },
    [
      warning,
      field(
        "Keep signing with the old secret too",
        select("graceSeconds", GRACES),
        "Meanwhile each event has both signatures, so your receiver can switch when it is ready.",
      ),
    ],
    rotate,
  );
  if (!rotated) return;
  changed();
  await showSecret("Secret rotated", rotated);
}

async function remove({ id, url }, deleted) {
  const text = `Nothing more is sent to ${url}, and its deliveries are deleted. This cannot be undone.`;
  const sure = await confirmDialog("Delete this endpoint?", text, "Delete endpoint", () =>
    call("webhooks.delete", { id }),
  );
  if (!sure) return;
  toast("Endpoint deleted");
  deleted();
}

export async function resendAll({ id, enabled, failed, pending }, changed) {
  const parts = [failed && counted(failed, "failed event"), pending && counted(pending, "pending event")];
  const done = await formDialog(
    { title: "Send all undelivered events now?", action: "Send again" },
    [
      h(
        "p",
        `${parts.filter(Boolean).join(" and ")} will be sent with the same ids, in no particular order.`,
      ),
      !enabled && notice("warning", "The endpoint is disabled, so each is tried only once."),
    ],
    () => call("webhooks.redeliver", { id, includePending: true }),
  );
  if (!done) return;
  if (done.queued) toast(`${counted(done.queued, "event")} queued`);
  else toast("No event was left to send.", { symbol: "alert" });
  changed();
}

/** `first` are entries that a page has no button for. */
export const webhookMenu = (webhook, { changed, deleted = changed, first = [] }) =>
  menu(`Actions for ${webhook.url}`, [
    ...first,
    webhook.failed + webhook.pending > 0 && ["Send all again…", () => resendAll(webhook, changed)],
    ["Rotate secret…", () => rotateSecret(webhook, changed)],
    webhook.enabled
      ? ["Disable…", () => disable(webhook, changed)]
      : ["Enable", () => enable(webhook, changed)],
    ["Delete…", () => remove(webhook, deleted), "danger"],
  ]);
