// At the top of a key's page: why it does not work, or soon will not, and what to do about it.
import { callAll } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { dateTime } from "../lib/format.js";
import { isAdmin } from "../lib/session.js";
import { memberName } from "../members/names.js";
import { actionNotice } from "../ui/parts.js";
import { editKey, enableKey, rotateKey } from "./actions.js";
import { firstEnd, isSoon, shortagesOf } from "./status.js";

/** What became of a blocked key's owner. */
export async function ownersFate({ state, ownerId, ownerName }) {
  if (state !== "blocked") return null;
  if (!ownerName) return "Its owner was removed";
  const members = keeps("members") && isAdmin() ? await callAll("members.list") : [];
  const isAnonymous = members.find(({ id }) => id === ownerId)?.anonymous;
  return `Its owner, ${memberName({ id: ownerId, name: ownerName })}, is ${isAnonymous ? "an anonymous member" : "deactivated"}`;
}

export function stateNotice(key, fate, changed) {
  const edit = (label) => [label, () => editKey(key, changed)];
  const rotate = (label) => [label, () => rotateKey(key, changed)];
  const refused = (why, action) => actionNotice("warning", "Calls with this key are refused.", why, [action]);
  const end = firstEnd(key);
  const when = end && dateTime(end.at);

  if (key.state === "revoked") return null;
  if (key.state === "blocked") return refused(`${fate}.`, edit("Change owner"));
  if (key.state === "disabled") return refused("It is disabled.", ["Enable", () => enableKey(key, changed)]);
  if (key.state === "expired") {
    return end.cause === "rotateBy"
      ? refused(`Its secret had to be rotated by ${when}.`, rotate("Get a new secret"))
      : refused(`It expired on ${when}.`, rotate("Renew"));
  }
  if (!end || !isSoon(end.at)) return null;
  const [why, action] = {
    expiresAt: ["That is its expiry. Rotating it does not put that off.", edit("Change expiry")],
    rotateBy: ["By policy, its secret must be replaced before then.", rotate("Get a new secret")],
    disableAt: ["By policy, it is disabled then unless it makes a call."],
  }[end.cause];
  return actionNotice("warning", `This key stops working on ${when}.`, why, [action]);
}

export function shortageNotice(key) {
  const found = shortagesOf(key);
  if (!found.length) return null;
  const headline = found[0].isPartial
    ? "Some calls with this key are refused."
    : "This key is at a limit, so calls are refused.";
  return actionNotice(
    "warning",
    headline,
    found.map(({ label, detail }) => `${label}. ${detail}.`).join(" "),
    [],
  );
}
