// How a key's state is shown.
import { h } from "../lib/dom.js";
import { secondsUntil } from "../lib/format.js";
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
