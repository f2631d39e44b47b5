// How a key's state and allowance are shown.
import { h } from "../lib/dom.js";
import { dateTime, number, period, secondsUntil } from "../lib/format.js";
import { badge, muted } from "../ui/parts.js";

export const STATES = {
  active: ["Active", "good"],
  rotating: ["Rotating", "info"],
  disabled: ["Disabled", "neutral"],
  expired: ["Expired", "warning"],
  revoked: ["Revoked", "danger"],
};

export function stateOf(key) {
  if (key.revokedAt) return "revoked";
  if (key.expiresAt && secondsUntil(key.expiresAt) <= 0) return "expired";
  if (!key.enabled) return "disabled";
  return key.previousExpiresAt ? "rotating" : "active";
}

export const stateBadge = (key) => badge(...STATES[stateOf(key)]);

export const keyStart = (key) => (key.start ? h("code.key-start", `${key.start}…`) : muted("Imported"));

export function windowName({ kind, windowSeconds, appliesTo }) {
  const quota = windowSeconds > 86400 ? "Monthly quota" : "Daily quota";
  return (kind === "quota" ? quota : `Per ${period(windowSeconds)}`) + (appliesTo ? `, ${appliesTo}` : "");
}

export function meter(limited) {
  const { remaining, limit, resetAt } = limited;
  const share = remaining / limit;
  const tone = share === 0 ? "danger" : share <= 0.2 ? "warning" : "good";
  return h(
    `div.meter.${tone}`,
    { title: `${windowName(limited)}. Resets ${dateTime(resetAt)}.` },
    h("div", number(remaining), muted(` of ${number(limit)}`)),
    h("div.track", h("div", { style: { width: `${100 * share}%` } })),
  );
}
