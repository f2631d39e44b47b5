// The one showing of a secret.
import { h } from "../lib/dom.js";
import { dateTime, secondsUntil } from "../lib/format.js";
import { secretDialog } from "../ui/dialog.js";
import { copyable, notice, referenceLink } from "../ui/parts.js";
import { firstEnd, works } from "./status.js";

export const NOT_UNTIL = {
  disabled: "The key is disabled, so the new secret works only once you enable it.",
  blocked: "The key's owner is not active, so the new secret works only once it has an active one.",
  expired: "The key has expired, so the new secret works only once you give it a later expiry.",
};
const UNLESS = { expiresAt: "", rotateBy: ", unless it is rotated", disableAt: ", unless it is used" };

/** `issued` is a key with its secret. */
export function showSecret(title, issued, organizationId) {
  const { key, previousExpiresAt } = issued;
  const curl = [
    `curl '${location.origin}/rpc'`,
    `-H 'X-API-Key: ${key}'`,
    `-H 'X-Organization-ID: ${organizationId}'`,
    `-d '{"jsonrpc":"2.0","id":1,"method":"auth.whoami"}'`,
  ].join(" \\\n  ");
  const end = firstEnd(issued);
  const inGrace = issued.state === "rotating" && secondsUntil(previousExpiresAt) > 0;
  const ends = [
    end && `It works until ${dateTime(end.at)}${UNLESS[end.cause]}.`,
    previousExpiresAt &&
      (inGrace
        ? `The old secret works until ${dateTime(previousExpiresAt)}.`
        : "The old secret no longer works."),
  ];
  const part = (heading, label, text, hint) =>
    h("div.field", h("h3", heading), copyable(label, text), hint && h("p.hint", hint));
  return secretDialog(
    title,
    notice("warning", "Copy the secret now. It is stored only as a hash, so it cannot be shown again."),
    !works(issued) && notice("danger", NOT_UNTIL[issued.state]),
    part("Secret key", "secret key", key, works(issued) && ends.filter(Boolean).join(" ")),
    part(
      "Organization id",
      "organization id",
      organizationId,
      "Calls send it beside the key. It is no secret.",
    ),
    part("Try it", "curl command", curl, ["The ", referenceLink(), " has every call."]),
  );
}
