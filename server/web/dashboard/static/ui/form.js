// Controls are named as the API names its fields, so that the server's issues land beside them.
import { ApiError, Cancelled, currentActor } from "../lib/api.js";
import { fill, h, uniqueId } from "../lib/dom.js";
import { keepDraft } from "./draft.js";
import { notice, planLink } from "./parts.js";
import { toast } from "./toast.js";

export const input = (name, attributes = {}) => h("input", { name, autocomplete: "off", ...attributes });

export const countInput = (name, value, attributes = {}) =>
  input(name, { type: "number", min: 1, max: 1e12, step: 1, value, ...attributes });

/** `choices` are [value, label]. */
export const select = (name, choices, attributes = {}) =>
  h(
    "select",
    { name, ...attributes },
    choices.map(([value, label]) => h("option", { value }, label)),
  );

/** Keeps the present value among the choices, even if what it names is gone or out of sight. */
export function reference(name, none, things, value, nameIfGone = value) {
  const choices = [["", none], ...things.map((thing) => [thing.id, thing.name])];
  if (value && !things.some(({ id }) => id === value)) choices.push([value, nameIfGone]);
  return select(name, choices, { value: value ?? "" });
}

/** `control` may also be a row of controls, of which the label names the first. */
export function field(label, control, hint) {
  const first = control.querySelector("input, select") ?? control;
  first.id = uniqueId();
  const help = hint && h("p.hint", { id: uniqueId() }, hint);
  if (help) first.setAttribute("aria-describedby", help.id);
  return h("div.field", h("label", { for: first.id }, label), control, help);
}

export const checkbox = (name, label, { hint, ...attributes } = {}) =>
  h(
    "label.check",
    input(name, { type: "checkbox", ...attributes }),
    h("span", label, hint && h("span.hint", hint)),
  );

export const row = (...fields) => h("div.field-row", fields);

export const fieldError = (name, message) => new ApiError({ message, data: { field: name } });

const lastChanged = new WeakMap();

/**
 * The entries of `after` that differ from `before`, so that an update leaves the rest alone.
 * After a lost reply it adds those of the last attempt, since `before` may no longer be true of them.
 */
export function changedFields(before, after) {
  const inDoubt = (currentActor().retries.isInDoubt && lastChanged.get(before)) || {};
  const isChanged = ([name, value]) =>
    name in inDoubt || JSON.stringify(value) !== JSON.stringify(before[name]);
  const changed = Object.fromEntries(Object.entries(after).filter(isChanged));
  lastChanged.set(before, { ...inDoubt, ...changed });
  return changed;
}

function showFailure(element, summary, error) {
  // Nobody would see it in a form that is gone, or that the reload of its page is about to replace.
  if (!element.isConnected || (error.isOutcomeUnknown && element.closest(".loaded")))
    return toast(error.message, { failed: true });
  let placed = 0;
  for (const { path, message, control: known } of error.issues ?? []) {
    const control = known ?? element.querySelector(`.field [name="${CSS.escape(path[0])}"]`);
    if (!control || control.closest("[hidden]")) continue;
    control.closest("details")?.setAttribute("open", "");
    control.ariaInvalid = "true";
    const place = control.closest(".field");
    // Several entries of one list may have the same fault.
    if (!place.textContent.includes(message)) place.append(h("p.field-error", { role: "alert" }, message));
    if (!placed++) control.focus();
  }
  if (placed && placed === error.issues.length) return;
  fill(summary, notice("danger", error.message, error.isOfPlan && [" ", planLink()]));
  summary.scrollIntoView({ block: "nearest" });
}

/**
 * `submit` gets the controls by name. What it throws is shown, and nothing that was typed is lost.
 * `draft` names the form for `keepDraft`, or is false if it should always start afresh.
 */
export function form(submit, fields, buttons, { draft } = {}) {
  const summary = h("div.form-error", { role: "alert" });
  const element = h("form", h("div.fields", fields, summary), h("div.form-buttons", buttons));
  // By then the form is in its dialog, and its maker has seen the values that it starts with.
  queueMicrotask(() => {
    element.draft = keepDraft(element, draft);
  });
  element.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    fill(summary);
    for (const old of element.querySelectorAll(".field-error")) old.remove();
    for (const control of element.elements) control.ariaInvalid = null;
    try {
      await element.draft.sending(async () => submit(element.elements));
    } catch (error) {
      if (!(error instanceof Cancelled)) showFailure(element, summary, error);
    }
    element.ariaBusy = null;
  });
  // The browser cannot point at a control inside a closed section.
  element.addEventListener(
    "invalid",
    ({ target }) => target.closest("details")?.setAttribute("open", ""),
    true,
  );
  return element;
}

export const submitButton = (label, kind = "primary") =>
  h(`button.button.${kind}`, { type: "submit" }, label);

export function newPasswordFields(name, label) {
  const options = { type: "password", autocomplete: "new-password", required: true, maxlength: 256 };
  return [
    field(label, input(name, { ...options, minlength: 12 }), "At least 12 characters."),
    field("Type it again", input("repeated", options)),
  ];
}

export function confirmedPassword(controls, name) {
  if (controls[name].value !== controls.repeated.value)
    throw fieldError("repeated", "The two passwords differ.");
  return controls[name].value;
}

export const codeInput = () =>
  input("code", {
    inputmode: "numeric",
    autocomplete: "one-time-code",
    pattern: "[0-9]{3} ?[0-9]{3}",
    required: true,
  });

export const codeOf = (controls) => controls.code.value.replace(" ", "");
