// Two members may have one name, so wherever one is named, `memberName` adds what tells them apart.
import { callAll, currentActor } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { can } from "../lib/session.js";

const FRESH_MS = 60_000;
// For each actor: { at, byId, byName }.
const lists = new WeakMap();

const asItReads = (name) => name.normalize("NFKC").toLowerCase().replace(/\s+/g, " ");

/** Every member, as they are now. */
export async function allMembers() {
  const members = await callAll("members.list");
  lists.set(currentActor(), {
    at: Date.now(),
    byId: new Map(members.map((member) => [member.id, member])),
    byName: Map.groupBy(members, ({ name }) => asItReads(name)),
  });
  return members;
}

/** Await it before drawing a page. Only the first one waits, and none fails for want of the names. */
export async function learnNames() {
  const known = lists.get(currentActor());
  if (Date.now() - known?.at < FRESH_MS || !(keeps("members") && can("members:read"))) return;
  const loading = allMembers().catch(() => null);
  if (!known) await loading;
}

export const knownMember = (id) => lists.get(currentActor())?.byId.get(id);

/** The name, and if another member has it too, the email or else the end of the id. Other things keep theirs. */
export function memberName({ id, name }) {
  const namesakes = id?.startsWith("mem_") && lists.get(currentActor())?.byName.get(asItReads(name));
  if (!namesakes || namesakes.every((each) => each.id === id)) return name;
  return `${name} (${knownMember(id)?.email ?? `no. ${id.slice(-6)}`})`;
}
