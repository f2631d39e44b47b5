import { h, uniqueId } from "../lib/dom.js";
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
  });
}

export function closeDialogs() {
  for (const dialog of document.querySelectorAll("dialog:not([data-secret])")) dialog.close();
}

/** Resolves to what `submit` returned, or to undefined if the user backed out. */
export async function formDialog({ action, danger = false, ...options }, fields, submit) {
  let sending;
  const result = await openDialog(options, (close) => {
    const send = async (controls) => {
      sending = submit(controls);
      close(await sending);
    };
    return form(send, fields, [button("Cancel", close), submitButton(action, danger ? "danger" : "primary")]);
  });
  // Closing the dialog does not recall a call that is on its way, and its result may hold a secret.
  return result ?? Promise.resolve(sending).catch(() => undefined);
}

export const confirmDialog = (title, text, action, submit) =>
  formDialog({ title, action, danger: true }, h("p", text), submit);

export const secretDialog = (title, ...content) =>
  openDialog({ title, wide: true, holdsSecret: true }, (close) => [
    h("div.fields", content),
    h("div.form-buttons", button("Done", close, { kind: "primary" })),
  ]);
