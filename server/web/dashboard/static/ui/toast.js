import { Cancelled } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { icon } from "./icons.js";

export function toast(text, { failed = false, symbol = failed ? "alert" : "check" } = {}) {
  // One failure can reach both a hook and its caller.
  if (failed)
    for (const old of document.querySelectorAll(".toast.failed")) if (old.textContent === text) old.remove();
  const note = h(failed ? "div.toast.failed" : "div.toast", icon(symbol), text);
  document.getElementById("toasts").append(note);
  setTimeout(() => note.remove(), failed ? 9000 : 4000);
}

/** Runs an action that has no form of its own to show a failure in. */
export async function attempt(action) {
  try {
    await action();
  } catch (error) {
    if (!(error instanceof Cancelled)) toast(error.message, { failed: true });
  }
}
