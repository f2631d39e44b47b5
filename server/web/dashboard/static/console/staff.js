// Who is signed in to the console, and what they may call.
import { actAs, call } from "../lib/api.js";

// No cookie holds the token, so a browser never sends it by itself. An app's pages are sandboxed, and cannot read this.
const STORED_AS = "tenantrpc.console";

/** `me` is what console.me last said. */
export const staff = { me: null, token: null };

export const may = (...procedures) => procedures.every((name) => staff.me.procedures.includes(name));

function actWith(token) {
  Object.assign(staff, { me: null, token });
  actAs({ name: "the console", headers: token ? { "X-API-Key": token } : {} });
}

export async function signIn(linkToken) {
  actWith(linkToken);
  const { token, ...me } = await call("console.signIn");
  localStorage.setItem(STORED_AS, token);
  actWith(token);
  staff.me = me;
}

/** Takes up the browser's session, if it has one. */
export async function resume() {
  actWith(localStorage.getItem(STORED_AS));
  if (staff.token) staff.me = await call("console.me");
}

export function forget() {
  // Another tab may have opened a newer session.
  if (localStorage.getItem(STORED_AS) === staff.token) localStorage.removeItem(STORED_AS);
  actWith(null);
}
