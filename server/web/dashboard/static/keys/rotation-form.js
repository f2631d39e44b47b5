// The dialog that gives a key a new secret. It promises no grace that the key would not live to see.
import { call } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { counted, dateTime, secondsUntil } from "../lib/format.js";
import { idempotencyKey } from "../lib/retries.js";
import { slot } from "../lib/tab-memory.js";
import { formDialog, openDialog } from "../ui/dialog.js";
import { field, fieldError, select } from "../ui/form.js";
import { button, notice } from "../ui/parts.js";
import { expiryField, fetchPolicies, latestExpiry } from "./expiry-field.js";
import { NOT_UNTIL } from "./new-secret.js";
import { oldSecretUse } from "./old-secret-use.js";
import { isPast, isSoon } from "./status.js";

const GRACES = [
  [0, "Now"],
  [3600, "In 1 hour"],
  [86400, "In 24 hours"],
  [3 * 86400, "In 3 days"],
  [7 * 86400, "In 7 days"],
  [30 * 86400, "In 30 days"],
];

/** `follow(expiry)` offers the graces that end before the key or its old secret does, and then that end. */
function graceField({ rotateBy }, initial) {
  let wanted = initial;
  const choice = select("gracePeriodSeconds", GRACES, {
    onchange: () => {
      wanted = Number(choice.value);
    },
  });
  const follow = (expiry) => {
    const isTooOldFirst = rotateBy && !(expiry && new Date(expiry) <= new Date(rotateBy));
    const end = isTooOldFirst ? rotateBy : expiry;
    const left = end ? Math.max(secondsUntil(end), 1) : Infinity;
    const offered = GRACES.filter(([seconds]) => seconds < left);
    // The server cuts the first grace that is too long down to the end itself.
    const [tooLong] = GRACES[offered.length] ?? [];
    if (tooLong)
      offered.push([
        tooLong,
        `${dateTime(end)}, when ${isTooOldFirst ? "it gets too old" : "the key expires"}`,
      ]);
    fill(choice, [...select("", offered).options]).value = Math.min(wanted, offered.at(-1)[0]);
  };
  const hint = "Both secrets work until then. Choose Now if the old one has leaked.";
  return { element: field("The old secret stops working", choice, hint), follow };
}

const explainEnd = (key, days) =>
  openDialog({ title: "This key cannot be renewed" }, (close) => [
    h(
      "div.fields",
      h(
        "p",
        `By policy, a key lives ${counted(days, "day")} at most. “${key.name}” is older, so a new secret would not work. Create a new key instead.`,
      ),
    ),
    h(
      "div.form-buttons",
      button("OK", () => close(), { kind: "primary" }),
    ),
  ]);

/** Resolves to the key with its new secret, or to undefined. For a key that has `leaked`, it offers no grace first. */
export async function rotationForm({ id }, { leaked = false } = {}) {
  // The page may have been open since before the key expired.
  const [key, policies] = await Promise.all([call("apiKeys.get", { id }), fetchPolicies()]);
  const latest = latestExpiry(key, policies);
  if (isPast(latest)) return explainEnd(key, policies.maxKeyLifetimeDays);

  const hasEnded = key.state === "expired";
  const mayKeep = !isPast(key.expiresAt);
  const expiry = key.expiresAt && expiryField(key, policies, { label: "The key expires", mayKeep });
  const grace = !hasEnded && graceField(key, leaked ? 0 : 86400);
  const warning = h("div.live", { role: "status" });
  const chosenExpiry = () => {
    const chosen = expiry?.value();
    return chosen === undefined || Number.isNaN(chosen?.getTime()) ? key.expiresAt : chosen;
  };
  const follow = () => {
    const at = chosenExpiry();
    if (grace) grace.follow(at);
    const advice = latest && new Date(at) >= latest ? "Create a new key" : "Choose a later expiry";
    const text = `The key expires on ${at && dateTime(at)}, and the new secret with it. ${advice} to go on after that.`;
    fill(warning, at && !isPast(at) && isSoon(at) && notice("warning", text));
  };
  expiry?.element.addEventListener("change", follow);
  follow();

  // { once, start } of a rotation whose secret never arrived. It outlasts Cancel and a reload: with the same
  // `once`, the server replaces only that secret, and the one in use keeps its grace.
  const undelivered = slot(`rotation of ${id}`);
  const isRepeat = Boolean(key.previousExpiresAt) && undelivered.read()?.start === key.previousStart;
  const attempt =
    isRepeat || undelivered.read()?.start === key.start
      ? undelivered.read()
      : { once: idempotencyKey(), start: key.start };
  const rotate = async (controls) => {
    if (isPast(chosenExpiry())) throw fieldError("expiresAt", "This time has passed. Choose a later one.");
    const before = undelivered.read();
    undelivered.write(attempt);
    const rotated = await call("apiKeys.rotate", {
      id,
      gracePeriodSeconds: Number(controls.gracePeriodSeconds?.value ?? 0),
      idempotencyKey: attempt.once,
      ifStart: key.start,
      repeatOnly: isRepeat,
      expiresAt: expiry?.value(),
    }).catch((error) => {
      if (error.issues?.[0]?.path[0] === "repeatOnly") undelivered.write();
      else if (!error.isOutcomeUnknown) undelivered.write(before);
      throw error;
    });
    undelivered.write();
    return rotated;
  };
  const needs = mayKeep ? "" : " The new one needs a new expiry.";
  return formDialog(
    {
      title: "Rotate key",
      description: `“${key.name}” gets a new secret. Its settings and history stay.`,
      action: "Rotate key",
      draft: !leaked && `rotation of ${id}`,
    },
    [
      hasEnded && notice("info", `This key has expired, and its old secret stays ended.${needs}`),
      !key.enabled && notice("warning", NOT_UNTIL.disabled),
      key.state === "blocked" && notice("warning", NOT_UNTIL.blocked),
      warning,
      expiry?.element,
      grace?.element,
      isRepeat
        ? notice(
            "info",
            "The secret of your last rotation never arrived. This replaces only that one. The old secret stays, and its grace can only get shorter.",
          )
        : key.previousExpiresAt && [
            notice("warning", "The secret from before the last rotation will stop working at once."),
            h("div.inline.wrap", oldSecretUse(key)),
          ],
    ],
    rotate,
  );
}
