// How a key's state is shown. The server decides it.
import { h } from "../lib/dom.js";
import { capitalized, secondsUntil, timeAgo } from "../lib/format.js";
import { memberName } from "../members/names.js";
import { badge, muted } from "../ui/parts.js";
import { shortages } from "./allowance.js";

export const SOON_DAYS = 14;
export const STATES = {
  active: ["Active", "good"],
  rotating: ["Rotating", "info"],
  disabled: ["Disabled", "neutral"],
  blocked: ["Blocked", "warning"],
  expired: ["Expired", "warning"],
  revoked: ["Revoked", "danger"],
};

export const works = ({ state }) => state === "active" || state === "rotating";
export const isPast = (time) => Boolean(time) && secondsUntil(time) <= 0;
export const isSoon = (time) => secondsUntil(time) < SOON_DAYS * 86400;

/** The first of the times at which the key stops, as { at, cause }. The cause is the field's name. */
export function firstEnd(key) {
  const ends = ["expiresAt", "rotateBy", "disableAt"].map((cause) => ({ at: key[cause], cause }));
  return ends.filter(({ at }) => at).sort((a, b) => new Date(a.at) - new Date(b.at))[0] ?? null;
}

/** What is used up, for a key that would work otherwise and was fetched with its `allowance`. */
export const shortagesOf = (key) => (works(key) ? shortages(key.allowance) : []);

export const stateBadge = (key) =>
  key.state === "active" && shortagesOf(key).some(({ isPartial }) => !isPartial)
    ? badge("At a limit", "warning")
    : badge(...STATES[key.state]);

/** The badge, and under it what the badge leaves open. */
export function stateCell(key) {
  const why =
    (key.state === "blocked" && (key.ownerName ? "Owner inactive" : "Owner removed")) ||
    (key.state === "expired" && firstEnd(key)?.cause === "rotateBy" && "Secret too old") ||
    shortagesOf(key)[0]?.label;
  return h("div", stateBadge(key), why && h("div.muted.small", why));
}

export function endCell(key) {
  if (key.revokedAt) return muted("–");
  const end = firstEnd(key);
  if (!end) return muted("Never");
  const unless = works(key) && { rotateBy: "unless rotated", disableAt: "unless used" }[end.cause];
  const when = h(works(key) && isSoon(end.at) ? "div.soon" : "div", timeAgo(end.at));
  return h("div", when, unless && h("div.muted.small", unless));
}

export const lastUse = (key) => (key.lastUsedAt ? timeAgo(key.lastUsedAt) : muted("Never"));

export const ownerOf = ({ ownerId, ownerName }) =>
  ownerName
    ? memberName({ id: ownerId, name: ownerName })
    : ownerId
      ? "A removed member"
      : "The organization";

export const keyStart = (key) =>
  key.start
    ? h("code.key-start", `${key.start}…`)
    : muted(`Imported · ${capitalized(key.role)} · ${capitalized(key.environment)}`);
