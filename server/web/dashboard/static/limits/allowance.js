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

const PAST_THE_QUOTA = {
  bill: "Calls past it are billed as overage.",
  credits: "Calls past it spend credits.",
};

const emptyQuota = (windows) => windows.find(({ kind, remaining }) => kind === "quota" && remaining === 0);

function usedUp(whose, windows) {
  const quota = emptyQuota(windows);
  if (!quota) return null;
  return `${whose} quota${quota.appliesTo ? ` for ${quota.appliesTo}` : ""} is used up. ${resets(quota)}.`;
}

/** A quota with overage decides for the calls that it counts, and `prepaid` for the rest. */
function needsCredits({ windows, limits: { quota, prepaid } }) {
  if (!PAST_THE_QUOTA[quota?.overage]) return prepaid;
  return (prepaid && quota.appliesTo) || (quota.overage === "credits" && emptyQuota(windows));
}

function noCredits(allowance) {
  const { credits } = allowance;
  if (credits > 0 || !needsCredits(allowance)) return null;
  const state = credits < 0 ? `is overdrawn by ${counted(-credits, "credit")}` : "has no credits left";
  return `The organization ${state}, so calls that cost credits are refused.`;
}

const noRoom = ({ storedBytes, limits: { maxStoredBytes: most } }) =>
  most !== null && storedBytes >= most && "The plan's storage is full, so calls that store more are refused.";

/** Says what has run out, if anything has. Rate limits pass by themselves, so they are left out. */
export function shortageNotice(allowance, ...more) {
  if (!allowance) return null;
  const ofPlan = usedUp("The plan's", allowance.windows);
  const past = ofPlan && PAST_THE_QUOTA[allowance.limits.quota?.overage];
  const causes = [
    noCredits(allowance),
    !past && ofPlan,
    usedUp("Your own", allowance.ownerWindows),
    noRoom(allowance),
  ];
  const text = causes.filter(Boolean).join(" ");
  if (!text) return past && notice("warning", h("span.strong", ofPlan), ` ${past} `, more);
  return notice(
    "danger",
    h("span.strong", text),
    keeps("apiKeys") ? " You can still manage keys. " : " ",
    more,
  );
}
