// Whether anything still calls with the secret from before a rotation. A refused call counts.
import { h } from "../lib/dom.js";
import { secondsUntil, timeAgo } from "../lib/format.js";
import { badge } from "../ui/parts.js";

const RECENT_SECONDS = 600;

export function oldSecretUse({ previousLastUsedAt: usedAt }) {
  if (!usedAt)
    return [badge("Not in use", "good"), h("span.muted", "No call has used it since the rotation.")];
  const recent = -secondsUntil(usedAt) < RECENT_SECONDS;
  return [
    recent ? badge("Still in use", "warning") : badge("Quiet"),
    h("span.muted", "Last call: ", timeAgo(usedAt)),
  ];
}
