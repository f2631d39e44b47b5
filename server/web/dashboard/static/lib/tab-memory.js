// What this tab remembers for the member who is signed in. It outlasts a reload and an ended session,
// but not the tab, signing out, or someone else's signing in.

const NAME = "tenantrpc.tab";

function stored() {
  try {
    return JSON.parse(sessionStorage.getItem(NAME));
  } catch {
    return null;
  }
}

let memory = stored() ?? { email: null, entries: {} };
let memberId = null;

function store() {
  try {
    sessionStorage.removeItem(NAME);
    if (Object.keys(memory.entries).length) sessionStorage.setItem(NAME, JSON.stringify(memory));
  } catch {
    // Storage is blocked or full, so a reload forgets it.
  }
}

/** `me` is who has signed in, or null for someone who has signed out. */
export function rememberFor(me) {
  memberId = me?.memberId ?? null;
  if (me && me.email === memory.email) return;
  memory = { email: me?.email ?? null, entries: {} };
  store();
}

export const isRemembering = () => memberId !== null;

/** One value of the present member, who belongs to one organization. `write()` forgets it. */
export function slot(name) {
  const { entries } = memory;
  const id = `${memberId} ${name}`;
  return {
    id,
    read: () => entries[id],
    write(value) {
      if (value === undefined) delete entries[id];
      else entries[id] = value;
      store();
    },
  };
}
