// Keeps what is typed into a form until it is sent or discarded, and puts it back when the form returns.
import { currentActor } from "../lib/api.js";
import { holdsCredential, secretStart } from "../lib/secrets.js";
import { isRemembering, slot } from "../lib/tab-memory.js";
import { actionNotice } from "./parts.js";
import { toast } from "./toast.js";

const SECRET_NAME = /(password|secret|token|code|^key)$/i;
// A page that is drawn again while its form is being sent must not take the draft for unsaved.
// Each has the actor that sent it, since an earlier actor's call never ends.
const beingSent = new Map();

const isTicked = ({ type }) => type === "checkbox" || type === "radio";
const stateOf = (control) => (isTicked(control) ? control.checked : control.value);
const isSecret = ({ name, autocomplete }) => SECRET_NAME.test(name) || autocomplete === "one-time-code";

/** The controls worth keeping, in order, by an id that tells apart those of one name. */
function controlsOf(form) {
  const seen = new Map();
  const found = new Map();
  for (const control of form.querySelectorAll(":is(input, select, textarea)[name]")) {
    if (isSecret(control)) continue;
    const name = isTicked(control) ? `${control.name}=${control.value}` : control.name;
    seen.set(name, (seen.get(name) ?? 0) + 1);
    found.set(`${name} ${seen.get(name)}`, control);
  }
  return found;
}

const snapshot = (form) => new Map([...controlsOf(form)].map(([id, control]) => [id, stateOf(control)]));

/** Sets controls as a person would, one by one, since each may add or remove the ones after it. */
function apply(form, states) {
  for (const [id, state] of states) {
    const control = controlsOf(form).get(id);
    if (!control || stateOf(control) === state) continue;
    if (control.options && ![...control.options].some(({ value }) => value === state)) continue;
    control[isTicked(control) ? "checked" : "value"] = state;
    control.closest("details")?.setAttribute("open", "");
    for (const type of ["input", "change"]) control.dispatchEvent(new Event(type, { bubbles: true }));
  }
}

/** The values that a form opens with tell it from others, but may be secret, so only this is stored. */
const digest = (text) =>
  [...text].reduce((sum, letter) => Math.imul(sum ^ letter.codePointAt(0), 16777619), 1);

// A URL is often its own password.
const mayKeep = ({ type, value }) => !(holdsCredential(value) || (type === "url" && secretStart(value)));

const NO_DRAFT = { discard: () => {}, sending: (send) => send() };

/** Tells someone who has left a form with changes how to get back to them. */
export function announceDraft(wayBack, form) {
  const omission = form?.dataset.unsaved ? " What looked like a secret was not kept." : "";
  toast(`Not saved yet. ${wayBack}${omission}`, { symbol: "alert" });
}

/**
 * `name` says which form this is, and what it edits. Without one, it is known by its page and its controls,
 * and in a dialog also by the dialog's heading and the values that it opens with.
 * Only what was changed is kept, so a draft never undoes what someone else has saved to another field.
 * The form has `data-unsaved` while it has changes.
 */
export function keepDraft(form, name) {
  if (name === false || !isRemembering() || form.querySelector("[type=password]")) return NO_DRAFT;
  let initial = snapshot(form);
  const heading = form.closest("dialog")?.querySelector("header").textContent;
  const traits = [location.hash.split("?")[0], heading, heading ? [...initial] : [...initial.keys()]];
  const kept = slot(`draft ${name ?? digest(JSON.stringify(traits))}`);
  let note;

  const save = () => {
    const changes = [...snapshot(form)].filter(([id, state]) => state !== initial.get(id));
    const controls = controlsOf(form);
    const harmless = changes.filter(([id]) => mayKeep(controls.get(id)));
    kept.write(harmless.length ? harmless : undefined);
    if (changes.length) form.dataset.unsaved = harmless.length < changes.length ? "with secrets" : "";
    else form.removeAttribute("data-unsaved");
  };
  const discard = () => {
    kept.write();
    form.removeAttribute("data-unsaved");
    note?.remove();
  };
  const startOver = () => {
    apply(form, initial);
    discard();
    form.querySelector("input:not([type=hidden]), select, textarea")?.focus();
  };

  if (kept.read() && beingSent.get(kept.id) !== currentActor()) {
    apply(form, kept.read());
    save();
  }
  if (form.hasAttribute("data-unsaved")) {
    note = actionNotice("info", "Not saved yet.", "This is what you typed earlier.", [
      ["Discard", startOver],
    ]);
    form.querySelector(".fields").prepend(note);
  }
  for (const type of ["input", "change"]) form.addEventListener(type, save);

  return {
    discard,
    /** Runs `send`, and drops the draft if it succeeds and nothing was typed meanwhile. */
    async sending(send) {
      const sent = kept.read();
      beingSent.set(kept.id, currentActor());
      await send().finally(() => beingSent.delete(kept.id));
      if (kept.read() !== sent) return;
      initial = snapshot(form);
      discard();
    },
  };
}
