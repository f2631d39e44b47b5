// What a change to a member does to the keys that they own, said before it is made.
import { namedKeys } from "../keys/named-keys.js";
import { call } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { fill, h } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { session } from "../lib/session.js";
import { muted, notice } from "../ui/parts.js";
import { memberName } from "./names.js";

const MOST_NAMED = 100;
const REMEDY = "To keep a key working, give it another owner first.";
const ROLES_RISING = ["member", "partner", "admin"];
const isAbove = (role, other) => ROLES_RISING.indexOf(role) > ROLES_RISING.indexOf(other);

/** The member's keys that work now, or null if they cannot be listed. That must not hold up shutting someone out. */
const workingKeys = async (member) =>
  keeps("apiKeys")
    ? call("apiKeys.list", { ownerId: member.id, state: "active", limit: MOST_NAMED + 1 }).catch(() => null)
    : null;

const keyList = (label, keys, detail) => namedKeys(label, keys.slice(0, MOST_NAMED), detail);

/** Names the keys that stop with the member. */
export async function keysThatStop(member) {
  const keys = await workingKeys(member);
  if (!keys) {
    const unlisted = keeps("apiKeys") ? "Their keys could not be listed. " : "";
    return notice("warning", `${unlisted}Any key that they own stops working at once. ${REMEDY}`);
  }
  if (!keys.length) return h("p.muted", "They own no key that works now, so none will stop.");
  const amount = keys.length > MOST_NAMED ? `More than ${MOST_NAMED} keys` : counted(keys.length, "key");
  return h(
    "div.stack",
    notice("warning", h("strong", `${amount} will stop working at once.`), ` ${REMEDY}`),
    keyList("Keys that will stop", keys),
  );
}

function loss(key, from, to) {
  const { scopesByRole } = session.me;
  const lost = scopesByRole[isAbove(key.role, from) ? from : key.role].filter(
    (scope) => (key.scopes.includes(scope) || key.scopes.includes("*")) && !scopesByRole[to].includes(scope),
  );
  return muted(lost.length ? `Loses ${lost.join(", ")}` : "Keeps its scopes");
}

/** Follows the `picker` of a role, and says what a lower one would do. */
export function loweredRoleNote(member, picker) {
  const note = h("div.stack.role-note", { role: "status" });
  let loading;
  picker.addEventListener("change", async () => {
    const role = picker.value;
    if (!isAbove(member.role, role)) return fill(note);
    const effect = `From their next call, ${memberName(member)} and their keys can do no more than a ${role} can. No key stops.`;
    fill(note, notice("warning", effect));
    loading ??= workingKeys(member);
    const narrowed = (await loading)?.filter((key) => isAbove(key.role, role));
    if (picker.value !== role || !narrowed?.length) return;
    const list = keyList("Keys that will be narrowed", narrowed, (key) => loss(key, member.role, role));
    fill(note, notice("warning", effect), list);
  });
  return note;
}
