// What each secret that was pasted into the search is, and the next step if it has leaked.
import { call } from "../lib/api.js";
import { counted, dateTime } from "../lib/format.js";
import { isKeyStart } from "../lib/secrets.js";
import { isAdmin } from "../lib/session.js";
import { actionNotice } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";
import { finishRotation, revokeKey, rotateKey } from "./actions.js";
import { works } from "./status.js";

const LOOKUP_LENGTH = 8;

// What one search takes.
export const MOST_PASTED = 20;

/** `start` is all that is known of the secret, and `keys` are those that a search for it found. */
function verdict(start, keys, changed, subject) {
  if (start.toLowerCase().startsWith("sha256:"))
    return actionNotice(
      "info",
      `The hash ${start} is of a secret of “${keys[0].name}”.`,
      "If it has leaked, rotate or revoke that key.",
      [],
    );
  // So little of an imported key proves nothing.
  if (!isKeyStart(start)) {
    const advice = `Only “${start}” was searched for. If it has leaked, find its key below, and rotate or revoke that.`;
    return actionNotice("info", `${subject} looks like a secret.`, advice, []);
  }
  const begins = (text) => text?.endsWith(start.slice(-LOOKUP_LENGTH));
  const key = keys.find((each) => begins(each.start) || begins(each.previousStart)) ?? keys[0];
  const name = `“${key.name}”`;
  const revoke = ["Revoke key…", () => revokeKey(key, changed)];
  if (key.revokedAt) {
    const couldMake = key.scopes.some((scope) => ["*", "keys:write", "members:write"].includes(scope));
    const since = `It has been refused since ${dateTime(key.revokedAt)}.${couldMake ? " Any key or member that it made keeps its access." : ""}`;
    return actionNotice("good", `${subject} is a secret of ${name}, which is revoked.`, since, []);
  }
  if (begins(key.previousStart)) {
    return actionNotice(
      "danger",
      `${subject} is the old secret of ${name}. It ${works(key) ? "still works" : "could work again"} until ${dateTime(key.previousExpiresAt)}.`,
      "If it has leaked, end it now. The new secret is not affected.",
      [["End old secret…", () => finishRotation(key, changed), "danger"]],
    );
  }
  if (!begins(key.start))
    return actionNotice("good", `${subject} is an old secret of ${name}.`, "It no longer works.", []);
  return actionNotice(
    works(key) ? "danger" : "warning",
    `${subject} is the secret of ${name}. ${works(key) ? "It works now." : `The key is ${key.state}, but could work again.`}`,
    "If it has leaked, replace the secret, or revoke the key for good.",
    [["Replace secret…", () => rotateKey(key, changed, { leaked: true }), "danger"], revoke],
  );
}

const IF_A_TOKEN =
  "It ends within an hour. To end it now, disable the key that made it and enable it again, which ends all of that key's tokens.";

/** A headline and advice, for a start that finds no key. */
function whyNoKey(start) {
  if (/_token_(live|test)$/.test(start)) return ["This is a token, not a key", IF_A_TOKEN];
  return [
    isAdmin() ? "No key of this organization starts like that" : "None of your keys starts like that",
    isKeyStart(start)
      ? `It may be ${isAdmin() ? "another organization's" : "someone else's"}, or a secret from two or more rotations ago, which no longer works.`
      : `Only “${start}” was searched for. To find an imported key whose start is not known here, search for sha256: followed by its SHA-256.`,
  ];
}

/** In place of an empty list. Of several secrets, each has its own notice above. */
export const noSuchKey = (starts) =>
  emptyState("search", ...(starts.length === 1 ? whyNoKey(starts[0]) : ["No keys match"]));

/** Resolves to the notices for the pasted secrets. `listed` are the keys that the search for all of them found. */
export async function pastedKeyNotices(starts, listed, changed) {
  if (starts.length === 1) return listed.length > 0 && verdict(starts[0], listed, changed, "This");
  const noticeOf = async (start) => {
    const { items } = await call("apiKeys.search", { starts: [start], includeRevoked: true });
    if (items.length) return verdict(start, items, changed, `${start}…`);
    const [headline, advice] = whyNoKey(start);
    return actionNotice("info", `${start}…: ${headline}.`, advice, []);
  };
  const left = starts.length - MOST_PASTED;
  return [
    left > 0 &&
      actionNotice(
        "danger",
        `Not checked: ${counted(left, "more secret")}.`,
        `Paste up to ${MOST_PASTED} at a time.`,
        [],
      ),
    ...(await Promise.all(starts.slice(0, MOST_PASTED).map(noticeOf))),
  ];
}
