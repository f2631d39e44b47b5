// What a key can still spend: the least of its own limits, its owner's and the plan's.
import { h } from "../lib/dom.js";
import { number } from "../lib/format.js";
import { meter, resets, windowFact } from "../limits/meters.js";
import { muted } from "../ui/parts.js";

const WHOSE = { key: "Key's", owner: "Owner's", organization: "Plan's" };

/** `allowance` is the key's item of apiKeys.allowances. The tightest comes first. */
const limitsOf = ({ windows, sharedWindows }) =>
  [...windows.map((each) => ({ ...each, limitedBy: "key" })), ...sharedWindows].sort(
    (a, b) => a.remaining - b.remaining,
  );

const lacksCredits = ({ credits }) => credits !== null && credits <= 0;

/** What refuses the key's calls now, each as { label, detail, isPartial }. Those that refuse the most come first. */
export function shortages(allowance) {
  if (!allowance) return [];
  const usedUp = limitsOf(allowance)
    .filter(({ remaining }) => remaining === 0)
    .map((each) => ({
      label: `${WHOSE[each.limitedBy]} ${each.kind === "quota" ? "quota" : "rate limit"}${each.appliesTo ? ` for ${each.appliesTo}` : ""} used up`,
      detail: resets(each),
      isPartial: Boolean(each.appliesTo),
    }));
  const credits = { label: "No credits left", detail: "The organization needs more", isPartial: false };
  return [...(lacksCredits(allowance) ? [credits] : []), ...usedUp].sort((a, b) => a.isPartial - b.isPartial);
}

/** For a row of the list: the one limit that has the least left. */
export function allowanceCell(allowance) {
  const [tightest] = limitsOf(allowance);
  const { credits } = allowance;
  if (credits !== null && !(tightest?.remaining < credits))
    return h("div", number(Math.max(credits, 0)), h("div.muted.small", "Organization's credits"));
  if (!tightest) return muted("No limit");
  return [
    meter(tightest),
    tightest.limitedBy !== "key" && h("div.muted.small", `${WHOSE[tightest.limitedBy]} limit`),
  ];
}

/** Entries for `facts`: every limit that can refuse the key. */
export function allowanceFacts({ windows, sharedWindows, credits }) {
  const shared = sharedWindows.map((each) => {
    const [name, left] = windowFact(each);
    return [name, [left, h("div.muted.small", `${WHOSE[each.limitedBy]} limit, shared with other keys`)]];
  });
  const entries = [...windows.map(windowFact), ...shared];
  if (credits !== null)
    entries.push(["Credits", [number(credits), h("div.muted.small", "The organization's")]]);
  return entries.length ? entries : [["Limits", muted("None")]];
}
