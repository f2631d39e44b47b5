// How an endpoint, a delivery and an attempt are going.
import { badge } from "../ui/parts.js";

const DELIVERY_STATES = {
  succeeded: ["Succeeded", "good"],
  failed: ["Failed", "danger"],
};

export const WHY_DISABLED = {
  gone: "It answered 410 Gone, so the server disabled it.",
  failing: "It took no event for three days, so the server disabled it.",
};

export function endpointBadge({ enabled, disabledReason, lastAttempt }) {
  if (!enabled) return badge("Disabled", disabledReason ? "danger" : "neutral");
  return lastAttempt?.error ? badge("Failing", "warning") : badge("Enabled", "good");
}

export function deliveryBadge({ state, attempts }) {
  if (state !== "pending") return badge(...DELIVERY_STATES[state]);
  return attempts.at(-1)?.error ? badge("Retrying", "warning") : badge("Pending", "info");
}

export const resultOf = ({ status, error }) => error ?? `The receiver answered ${status}.`;
