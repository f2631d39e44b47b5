// The grace period of a rotation: how long is left, and whether the old secret is still in use.
import { call } from "../lib/api.js";
import { every, fill, h } from "../lib/dom.js";
import { countdown, secondsUntil, timeAgo } from "../lib/format.js";
import { badge, button } from "../ui/parts.js";
import { finishRotation } from "./actions.js";

const RECENT_SECONDS = 600;

function oldSecretUse({ previousLastUsedAt: usedAt }) {
  if (!usedAt)
    return [badge("Not in use", "good"), h("span.muted", "No call has used it since the rotation.")];
  const recent = -secondsUntil(usedAt) < RECENT_SECONDS;
  return [
    recent ? badge("Still in use", "warning") : badge("Quiet"),
    h("span.muted", "Last call: ", timeAgo(usedAt)),
  ];
}

export function rotationPanel(key, changed, signal) {
  const clock = h("div.figure", { role: "timer" });
  const use = h("div.inline.wrap", oldSecretUse(key));
  const tick = () => fill(clock, countdown(secondsUntil(key.previousExpiresAt)));
  const look = async () => {
    // A failed look changes nothing on the page, and the next one may succeed.
    const current = await call("apiKeys.get", { id: key.id }).catch(() => null);
    if (!current || signal.aborted) return;
    if (current.previousExpiresAt === key.previousExpiresAt) fill(use, oldSecretUse(current));
    else changed();
  };
  tick();
  every(1, signal, tick);
  every(10, signal, look);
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
