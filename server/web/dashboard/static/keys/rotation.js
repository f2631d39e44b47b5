// After a rotation: how long the grace has left, and whether an old secret still calls, in it or after it.
import { call } from "../lib/api.js";
import { every, fill, h } from "../lib/dom.js";
import { countdown, secondsUntil, timeAgo } from "../lib/format.js";
import { actionNotice, button } from "../ui/parts.js";
import { finishRotation } from "./actions.js";
import { oldSecretUse } from "./old-secret-use.js";

const TELL_FOR_SECONDS = 7 * 86400;

function endedSecretNotice({ endedSecretSentAt: sentAt }) {
  if (!sentAt || -secondsUntil(sentAt) > TELL_FOR_SECONDS) return null;
  const text = [
    "Last call: ",
    timeAgo(sentAt),
    ". The failed calls below have its address, under AUTH_KEY_EXPIRED. If the sender is yours, give it the new secret.",
  ];
  return actionNotice("warning", "Calls with an old secret were refused.", text, []);
}

/** Keeps itself up to date until `signal` aborts. */
export function oldSecretWatch(key, changed, signal) {
  if (!key.rotatedAt || key.revokedAt) return null;
  const use = h("div.inline.wrap", oldSecretUse(key));
  const ended = h("div.live", endedSecretNotice(key));
  every(10, signal, async () => {
    // A failed look changes nothing on the page, and the next one may succeed.
    const current = await call("apiKeys.get", { id: key.id }).catch(() => null);
    if (!current || signal.aborted) return;
    // Drawing the page again brings the failed calls up to date.
    const isFirstRefusal = endedSecretNotice(current) && !ended.firstChild;
    if (isFirstRefusal || current.previousExpiresAt !== key.previousExpiresAt) return changed();
    fill(use, oldSecretUse(current));
    fill(ended, endedSecretNotice(current));
  });
  return [ended, key.state === "rotating" && gracePanel(key, use, changed, signal)];
}

function gracePanel(key, use, changed, signal) {
  const clock = h("div.figure", { role: "timer" });
  const tick = () => fill(clock, countdown(secondsUntil(key.previousExpiresAt)));
  tick();
  every(1, signal, tick);
  return h(
    "section.card.rotation",
    { "aria-label": "Rotation in progress" },
    h("div.stat", h("div.muted", "The old secret stops working in"), clock),
    h(
      "div.stat",
      h("div.muted", "Old secret ", key.previousStart && h("code", `${key.previousStart}…`)),
      use,
    ),
    button("Finish now", () => finishRotation(key, changed)),
  );
}
