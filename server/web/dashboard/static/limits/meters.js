// How much is left of a limit, whether it is a key's, a member's or a plan's.
import { h } from "../lib/dom.js";
import { dateTime, number, period } from "../lib/format.js";
import { badge, muted } from "../ui/parts.js";

const isLifetime = ({ windowSeconds }) => windowSeconds === 0;

function quotaName(limited) {
  if (isLifetime(limited)) return "Lifetime quota";
  return limited.windowSeconds > 86400 ? "Monthly quota" : "Daily quota";
}

function windowName(limited) {
  const { kind, windowSeconds, appliesTo } = limited;
  const name = kind === "quota" ? quotaName(limited) : `Per ${period(windowSeconds)}`;
  return appliesTo ? `${name}, ${appliesTo}` : name;
}

export const resets = (limited) =>
  isLifetime(limited) ? "Never resets" : `Resets ${dateTime(limited.resetAt)}`;

export function gauge(remaining, limit, { title, link = "of", format = number }) {
  const share = limit ? remaining / limit : 0;
  const tone = share === 0 ? "danger" : share <= 0.2 ? "warning" : "good";
  return h(
    `div.meter.${tone}`,
    { title },
    h("div", format(remaining), muted(` ${link} ${format(limit)}`)),
    h("div.track", h("div", { style: { width: `${100 * share}%` } })),
  );
}

export const meter = (limited) =>
  gauge(limited.remaining, limited.limit, { title: `${windowName(limited)}. ${resets(limited)}.` });

/** An entry for `facts`. */
export const windowFact = (limited) => [
  windowName(limited),
  [
    meter(limited),
    (isLifetime(limited) || limited.remaining < limited.limit) && h("div.muted.small", resets(limited)),
  ],
];

export const balance = (credits) =>
  h(
    "div.inline.wrap",
    h("span.figure", number(credits)),
    credits <= 0 && badge(credits < 0 ? "Overdrawn" : "Used up", "danger"),
  );
