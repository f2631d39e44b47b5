// What a secret that was pasted into the search is, and the next step if it has leaked.
import { dateTime } from "../lib/format.js";
import { isKeyStart } from "../lib/secrets.js";
import { isAdmin } from "../lib/session.js";
import { actionNotice } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";
import { finishRotation, revokeKey, rotateKey } from "./actions.js";
import { works } from "./status.js";

const LOOKUP_LENGTH = 8;

/** `start` is all that is known of the secret. */
export function pastedKeyNotice(start, keys, changed) {
  if (!keys.length) return null;
  const isOurs = isKeyStart(start);
  const begins = (text) => (isOurs ? text?.endsWith(start.slice(-LOOKUP_LENGTH)) : text?.startsWith(start));
  const key = keys.find((each) => begins(each.start) || begins(each.previousStart)) ?? keys[0];
  // So little of an imported key proves nothing.
  if (!isOurs) {
    const advice = `Only “${start}” was searched for. If it has leaked, find its key below, and rotate or revoke that.`;
    return actionNotice("info", "This looks like a secret.", advice, []);
  }
  const name = `“${key.name}”`;
  const revoke = ["Revoke key…", () => revokeKey(key, changed)];
  if (key.revokedAt) {
    const since = `It has been refused since ${dateTime(key.revokedAt)}, so there is nothing more to end.`;
    return actionNotice("good", `This secret is of ${name}, which is revoked.`, since, []);
  }
  if (begins(key.previousStart)) {
    return actionNotice(
      "danger",
      `This is the old secret of ${name}. It ${works(key) ? "still works" : "could work again"} until ${dateTime(key.previousExpiresAt)}.`,
      "If it has leaked, end it now. The new secret is not affected.",
      [["End old secret…", () => finishRotation(key, changed), "danger"]],
    );
  }
  if (!begins(key.start)) {
    if (key.name.includes(start)) return null;
    return actionNotice("good", `This is an old secret of ${name}.`, "It no longer works.", []);
  }
  return actionNotice(
    works(key) ? "danger" : "warning",
    `This is the secret of ${name}. ${works(key) ? "It works now." : `The key is ${key.state}, but could work again.`}`,
    "If it has leaked, replace the secret, or revoke the key for good.",
    [["Replace secret…", () => rotateKey(key, changed, { leaked: true }), "danger"], revoke],
  );
}

const IF_A_TOKEN =
  "It ends within an hour. To end it now, disable the key that made it and enable it again, which ends all of that key's tokens.";

export function noSuchKey(start) {
  if (/_token_(live|test)$/.test(start))
    return emptyState("search", "This is a token, not a key", IF_A_TOKEN);
  return emptyState(
    "search",
    isAdmin() ? "No key of this organization starts like that" : "None of your keys starts like that",
    isKeyStart(start)
      ? `It may be ${isAdmin() ? "another organization's" : "someone else's"}, or a secret from two or more rotations ago, which no longer works.`
      : `Only “${start}” was searched for. To find an imported key whose start is not known here, search for sha256: followed by its SHA-256.`,
  );
}
