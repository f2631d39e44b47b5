import { hooks } from "../lib/api.js";
import { h, uniqueId } from "../lib/dom.js";
import { slot } from "../lib/tab-memory.js";
import { announceDraft } from "./draft.js";
import { form, submitButton } from "./form.js";
import { button, iconButton } from "./parts.js";

/** `content` gets a function that closes the dialog with a result. Resolves to that result. */
export function openDialog({ title, description, wide = false, holdsSecret = false }, content) {
  return new Promise((resolve) => {
    const close = (result) => {
      resolve(result);
      dialog.close();
    };
    const heading = h("h2", { id: uniqueId() }, title);
    const dialog = h(
      wide ? "dialog.wide" : "dialog",
      { "aria-labelledby": heading.id, "data-secret": holdsSecret },
      h("header", heading, description && h("p.muted", description)),
      content(close),
      !holdsSecret && h("div.dismiss", iconButton("close", "Close", close)),
    );
    // A stray Escape must not lose what is shown only once.
    dialog.addEventListener("cancel", (event) => holdsSecret && event.preventDefault());
    // Chromium does not let a second one be cancelled, so the key press itself is stopped too.
    dialog.addEventListener("keydown", (event) => {
      if (holdsSecret && event.key === "Escape") event.preventDefault();
    });
    dialog.addEventListener("close", () => {
      dialog.remove();
      resolve();
    });
    document.body.append(dialog);
    dialog.showModal();
    // A keyboard must be able to scroll a long text that has no control in it.
    const body = dialog.querySelector(".fields");
    if (body && body.scrollHeight > body.clientHeight && !body.querySelector("input, button, a"))
      body.tabIndex = 0;
  });
}

export function closeDialogs() {
  for (const dialog of document.querySelectorAll("dialog:not([data-secret])")) dialog.close();
}

/** Resolves once no dialog shows a secret. */
export function untilSecretIsSeen() {
  const dialog = document.querySelector("dialog[data-secret]");
  return dialog && new Promise((resolve) => dialog.addEventListener("close", resolve));
}

const openDraft = () => slot("title of the open form");
addEventListener("pagehide", () => {
  const heading = document.querySelector("dialog:has(form[data-unsaved]) h2");
  if (heading) openDraft().write(heading.textContent);
});

/** A reload closes a dialog with no word of its draft, so the next page says where that is. */
export function remindOfDraft() {
  const title = openDraft().read();
  if (title) announceDraft(`Open “${title}” again to go on where you left off.`);
  openDraft().write();
}

/** Takes the dialog that has a draft off the page, still open. Returns a function that puts it back, or null. */
export function setDraftAside() {
  const dialog = document.querySelector("dialog:has(form[data-unsaved])");
  if (!dialog) return null;
  dialog.remove();
  dialog.removeAttribute("open");
  return () => {
    dialog.querySelector(".form-error").replaceChildren();
    document.body.append(dialog);
    dialog.showModal();
  };
}

/**
 * Resolves to what `submit` returned, or to undefined if the user backed out.
 * Cancel discards what was typed. Any other way out keeps it for the next time, under the name `draft`.
 */
export async function formDialog({ action, danger = false, draft, ...options }, fields, submit) {
  let sending;
  let element;
  const result = await openDialog(options, (close) => {
    const send = async (controls) => {
      sending = submit(controls);
      close(await sending);
    };
    const cancel = () => {
      element.draft.discard();
      close();
    };
    const buttons = [button("Cancel", cancel), submitButton(action, danger ? "danger" : "primary")];
    element = form(send, fields, buttons, { draft });
    return element;
  });
  if (element.matches("[data-unsaved]:not([aria-busy])"))
    announceDraft("Open the form again to go on where you left off.", element);
  // Closing the dialog does not recall a call that is on its way, and its result may hold a secret.
  if (result !== undefined) return result;
  return Promise.resolve(sending).catch((error) => {
    // The change may have been made since the page was reloaded for it.
    if (error.isOutcomeUnknown) hooks.unknownOutcome(error);
  });
}

export const confirmDialog = (title, text, action, submit) =>
  formDialog({ title, action, danger: true }, h("p", text), submit);

export const secretDialog = (title, ...content) =>
  openDialog({ title, wide: true, holdsSecret: true }, (close) => [
    h("div.fields", content),
    h("div.form-buttons", button("Done", close, { kind: "primary" })),
  ]);
