// What can be done to a key. Each action calls `changed` if it changed anything.
import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { isAdmin, session } from "../lib/session.js";
import { confirmDialog, formDialog } from "../ui/dialog.js";
import { toast } from "../ui/toast.js";
import { keyForm } from "./form.js";
import { showSecret } from "./new-secret.js";
import { oldSecretUse } from "./old-secret-use.js";
import { rotationForm } from "./rotation-form.js";

export async function createKey(changed) {
  const { organizationId } = session.me;
  const made = await keyForm();
  if (!made) return;
  changed();
  await showSecret("Your new key", made, organizationId);
}

export async function editKey(key, changed) {
  // A list such as the scopes is saved whole, so it must not start from what an old page shows.
  if (!(await keyForm(await call("apiKeys.get", { id: key.id })))) return;
  toast("Key saved");
  changed();
}

export async function rotateKey(key, changed, options) {
  const { organizationId } = session.me;
  const rotated = await rotationForm(key, options);
  if (!rotated) return;
  changed();
  await showSecret("Your new secret", rotated, organizationId);
}

export async function finishRotation(key, changed) {
  const text = "The old secret stops working at once. Anything that still uses it will be refused.";
  const current = await call("apiKeys.get", { id: key.id });
  // After a rotation that this page has not seen, the old secret is the one that it shows as new.
  if (current.start !== key.start) {
    toast("The key has been rotated again meanwhile. Look at it before you finish.", { failed: true });
    return changed();
  }
  const finished = await formDialog(
    { title: "Finish the rotation?", action: "End old secret", danger: true },
    [h("p", text), current.previousExpiresAt && h("div.inline.wrap", oldSecretUse(current))],
    () => call("apiKeys.finishRotation", { id: key.id, ifStart: key.start }),
  );
  if (!finished) return;
  toast("Rotation finished");
  changed();
}

export async function revokeKey(key, changed) {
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

export async function enableKey(key, changed) {
  await call("apiKeys.update", { id: key.id, enabled: true });
  toast("Key enabled");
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
    key.previousExpiresAt && ["Finish rotation…", () => finishRotation(key, changed)],
    key.enabled
      ? ["Disable", simply("apiKeys.update", { enabled: false }, "Key disabled")]
      : ["Enable", () => enableKey(key, changed)],
    isAdmin() && ["Refill allowance", simply("apiKeys.resetLimits", {}, "Allowance refilled")],
    ["Revoke…", () => revokeKey(key, changed), "danger"],
  ];
}
