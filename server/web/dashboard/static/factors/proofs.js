// The ways to prove who one is, as the fields of a form. Signing in and stepping up share them.
import { fill, h } from "../lib/dom.js";
import { codeInput, codeOf, field, input } from "../ui/form.js";
import { button } from "../ui/parts.js";

const METHODS = {
  passkey: {
    offer: "Use a passkey",
    fields: () => h("p", "Your browser will ask for your passkey: a fingerprint, face, PIN or security key."),
  },
  code: {
    offer: "Use your authenticator app",
    fields: () => field("Six-digit code", codeInput(), "From your authenticator app."),
    read: codeOf,
  },
  password: {
    offer: "Use your password",
    fields: () =>
      field(
        "Your password",
        input("password", { type: "password", autocomplete: "current-password", required: true }),
      ),
    read: (controls) => controls.password.value,
  },
  recoveryCode: {
    offer: "Use a recovery code",
    fields: () =>
      field(
        "Recovery code",
        input("recoveryCode", { required: true, maxlength: 64, autocapitalize: "off", spellcheck: "false" }),
        "One of those that you saved when you turned on two-factor authentication. Each works once.",
      ),
    read: (controls) => controls.recoveryCode.value,
  },
};

/**
 * `area` shows the first of the `offered` methods, and `others` links to the rest.
 * `read` gives the proof as the API takes it, and gets a passkey's from `askPasskey`.
 */
export function proofPicker(offered, askPasskey) {
  const area = h("div");
  const others = h("div.other-ways");
  let chosen;
  const choose = (name) => {
    chosen = name;
    const form = area.closest("form");
    form?.querySelector(".form-error").replaceChildren();
    fill(
      others,
      offered
        .filter((each) => each !== name)
        .map((each) => button(METHODS[each].offer, () => choose(each), { kind: "link" })),
    );
    const control = fill(area, METHODS[name].fields()).querySelector("input");
    control?.setAttribute("autofocus", "");
    (control ?? form?.querySelector("[type=submit]"))?.focus();
  };
  choose(offered[0]);
  const read = async (controls) => {
    // What is refused is then replaced by typing again.
    area.querySelector("input")?.select();
    return { [chosen]: await (METHODS[chosen].read ?? askPasskey)(controls) };
  };
  return { area, others, read };
}
