// Two members may have one name, so wherever one is named, `memberName` adds what tells them apart.
import { call, callAll, currentActor } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { can } from "../lib/session.js";
import { refreshTables } from "../ui/states.js";

const FRESH_MS = 60_000;
const WAITED_FOR = 1000;
// For each actor: { at, byId, byName }.
const lists = new WeakMap();

const asItReads = (name) => name.normalize("NFKC").toLowerCase().replace(/\s+/g, " ");

function keep(members, at) {
  const byId = new Map(members.map((member) => [member.id, member]));
  lists.set(currentActor(), { at, byId, byName: Map.groupBy(byId.values(), ({ name }) => asItReads(name)) });
}

/** Every member, as they are now. */
export async function allMembers() {
  const members = await callAll("members.list");
  keep(members, Date.now());
  return members;
}

/** Adds members that have just been read to those that are known. */
export function noteMembers(members) {
  const known = lists.get(currentActor());
  keep([...(known?.byId.values() ?? []), ...members], known?.at ?? 0);
}

/** Await it before drawing a page. Only the first waits, for one call, and none fails for want of the names. */
export async function learnNames() {
  const known = lists.get(currentActor());
  if (Date.now() - known?.at < FRESH_MS || !(keeps("members") && can("members:read"))) return;
  if (known) {
    known.at = Date.now();
    allMembers().catch(() => null);
    return;
  }
  const first = await call("members.list", { limit: WAITED_FOR }).catch(() => null);
  if (first) keep(first.items, Date.now());
  if (first?.nextCursor) allMembers().then(refreshTables, () => null);
}

export const knownMember = (id) => lists.get(currentActor())?.byId.get(id);

/** The name, and if another member has it too, the email or else the end of the id. Other things keep theirs. */
export function memberName({ id, name }) {
  const namesakes = id?.startsWith("mem_") && lists.get(currentActor())?.byName.get(asItReads(name));
  if (!namesakes || namesakes.every((each) => each.id === id)) return name;
  return `${name} (${knownMember(id)?.email ?? `no. ${id.slice(-6)}`})`;
}
