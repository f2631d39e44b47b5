// Readings of organization.allowance.
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { notice } from "../ui/parts.js";
import { resets } from "./meters.js";

/** Whether the operator limits the organization, which it can do without naming a plan. */
export const hasPlan = ({ plan, limits: { windows, prepaid, ...caps } }) =>
  Boolean(plan) || windows.length > 0 || prepaid || Object.values(caps).some((cap) => cap !== null);

export const isLimited = (allowance) =>
  Boolean(allowance) && (hasPlan(allowance) || allowance.ownerWindows.length > 0);

function usedUp(whose, windows) {
  const quota = windows.find(({ kind, remaining }) => kind === "quota" && remaining === 0);
  if (!quota) return null;
  return `${whose} quota${quota.appliesTo ? ` for ${quota.appliesTo}` : ""} is used up. ${resets(quota)}.`;
}

function noCredits(credits) {
  if (credits === null || credits > 0) return null;
  const state = credits < 0 ? `is overdrawn by ${counted(-credits, "credit")}` : "has no credits left";
  return `The organization ${state}, so calls that cost credits are refused.`;
}

/** Says what has run out, if anything has. Rate limits pass by themselves, so they are left out. */
export function shortageNotice(allowance, ...more) {
  if (!allowance) return null;
  const { credits, windows, ownerWindows } = allowance;
  const causes = [noCredits(credits), usedUp("The plan's", windows), usedUp("Your own", ownerWindows)];
  const text = causes.filter(Boolean).join(" ");
  return (
    text &&
    notice("danger", h("span.strong", text), keeps("apiKeys") ? " You can still manage keys. " : " ", more)
  );
}
