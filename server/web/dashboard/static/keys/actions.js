// What can be done to a key. Each action calls `changed` if it changed anything.
import { call, idempotencyKey } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { dateTime, secondsUntil } from "../lib/format.js";
import { isAdmin, session } from "../lib/session.js";
import { confirmDialog, formDialog, secretDialog } from "../ui/dialog.js";
import { field, select } from "../ui/form.js";
import { copyable, notice } from "../ui/parts.js";
import { toast } from "../ui/toast.js";
import { keyForm } from "./form.js";

const GRACES = [
  [0, "Now"],
  [3600, "In 1 hour"],
  [86400, "In 24 hours"],
  [3 * 86400, "In 3 days"],
  [7 * 86400, "In 7 days"],
  [30 * 86400, "In 30 days"],
];

function showSecret(title, { key, previousExpiresAt }, organizationId) {
  const curl = [
    `curl '${location.origin}/rpc'`,
    `-H 'X-API-Key: ${key}'`,
    `-H 'X-Organization-ID: ${organizationId}'`,
    `-d '{"jsonrpc":"2.0","id":1,"method":"auth.whoami"}'`,
  ].join(" \\\n  ");
  const inGrace = previousExpiresAt && secondsUntil(previousExpiresAt) > 60;
  return secretDialog(
    title,
    notice("warning", "Copy the secret now. It is stored only as a hash, so it cannot be shown again."),
    h("div.field", h("h3", "Secret key"), copyable("secret key", key)),
    h(
      "div.field",
      h("h3", "Organization id"),
      copyable("organization id", organizationId),
      h("p.hint", "Calls send it beside the key. It is no secret."),
    ),
    h(
      "div.field",
      h("h3", "Try it"),
      copyable("curl command", curl),
      h("p.hint", "The ", h("a", { href: "/docs", target: "_blank" }, "API reference"), " has every call."),
    ),
    inGrace && h("p.muted", `The old secret works until ${dateTime(previousExpiresAt)}.`),
  );
}

export async function createKey(changed) {
  const { organizationId } = session.me;
  const made = await keyForm();
  if (!made) return;
  changed();
  await showSecret("Your new key", made, organizationId);
}

export async function editKey(key, changed) {
  if (!(await keyForm(key))) return;
  toast("Key saved");
  changed();
}

export async function rotateKey(key, changed) {
  const { organizationId } = session.me;
  // If a reply is lost and the user tries again, the secret that is in use must survive.
  const once = idempotencyKey();
  const rotated = await formDialog(
    {
      title: "Rotate key",
      description: `“${key.name}” gets a new secret. Its settings and history stay.`,
      action: "Rotate key",
    },
    [
      field(
        "The old secret stops working",
        select("gracePeriodSeconds", GRACES, { value: 86400 }),
        "Both secrets work until then. Choose Now if the old one has leaked.",
      ),
      key.previousExpiresAt &&
        notice("warning", "The secret from before the last rotation will stop working at once."),
    ],
    (controls) =>
      call("apiKeys.rotate", {
        id: key.id,
        gracePeriodSeconds: Number(controls.gracePeriodSeconds.value),
        idempotencyKey: once,
      }),
  );
  if (!rotated) return;
  changed();
  await showSecret("Your new secret", rotated, organizationId);
}

export async function finishRotation(key, changed) {
  const text = "The old secret stops working at once. Anything that still uses it will be refused.";
  const finish = () => call("apiKeys.finishRotation", { id: key.id });
  if (!(await confirmDialog("Finish the rotation?", text, "End old secret", finish))) return;
  toast("Rotation finished");
  changed();
}

async function revokeKey(key, changed) {
  const text = `“${key.name}” stops working at once, everywhere. This cannot be undone.`;
  if (
    !(await confirmDialog("Revoke this key?", text, "Revoke key", () =>
      call("apiKeys.revoke", { id: key.id }),
    ))
  )
    return;
  toast("Key revoked");
  changed();
}

/** Menu entries for the actions that have no button of their own. */
export function otherActions(key, changed) {
  const simply = (method, params, done) => async () => {
    await call(method, { id: key.id, ...params });
    toast(done);
    changed();
  };
  return [
    key.enabled
      ? ["Disable", simply("apiKeys.update", { enabled: false }, "Key disabled")]
      : ["Enable", simply("apiKeys.update", { enabled: true }, "Key enabled")],
    isAdmin() && ["Refill allowance", simply("apiKeys.resetLimits", {}, "Allowance refilled")],
    ["Revoke…", () => revokeKey(key, changed), "danger"],
  ];
}
