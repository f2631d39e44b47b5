// The browser remembers that its last session came from a portal link, since an ended one cannot be asked.

const NAME = "tenantrpc.portal";
let inThisTab = null;

/** `portal` is that of session.me, or null to forget it. */
export function rememberPortal(portal) {
  inThisTab = portal;
  try {
    if (portal) localStorage.setItem(NAME, JSON.stringify(portal));
    else localStorage.removeItem(NAME);
  } catch {
    // Storage is blocked, so a reload forgets it.
  }
}

export function lastPortal() {
  try {
    return inThisTab ?? JSON.parse(localStorage.getItem(NAME));
  } catch {
    return null;
  }
}
