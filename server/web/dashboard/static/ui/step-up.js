// The answer to STEP_UP_REQUIRED. Resolves truthy once the user has proved who they are.
import { call } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { hasUsablePasskey, signWithPasskey } from "../lib/passkeys.js";
import { refreshSession, setMe } from "../lib/session.js";
import { offerWayBack } from "../portal/way-back.js";
import { formDialog } from "./dialog.js";
import { codeInput, codeOf, field, input } from "./form.js";
import { segments } from "./parts.js";

const METHODS = {
  password: {
    label: "Password",
    fields: () =>
      field(
        "Your password",
        input("password", { type: "password", autocomplete: "current-password", required: true }),
      ),
    proof: (controls) => ({ password: controls.password.value }),
  },
  code: {
    label: "Authenticator",
    fields: () => field("Six-digit code", codeInput(), "From your authenticator app."),
    proof: (controls) => ({ code: codeOf(controls) }),
  },
  passkey: {
    label: "Passkey",
    fields: () => h("p.muted", "Confirm, and your browser will ask for your fingerprint, face or PIN."),
    proof: async () => ({ passkey: await signWithPasskey(await call("session.challengePasskey")) }),
  },
};

export async function promptStepUp() {
  const me = await refreshSession();
  if (me.portal) return offerWayBack(me.portal);
  const offered = [hasUsablePasskey() && "passkey", me.hasTotp && "code", "password"].filter(Boolean);
  const area = h("div");
  let method;
  const choose = (name) => {
    method = METHODS[name];
    const control = fill(area, method.fields()).querySelector("input");
    control?.setAttribute("autofocus", "");
    control?.focus();
  };
  choose(offered[0]);
  const choices = offered.map((name) => [name, METHODS[name].label]);
  return formDialog(
    {
      title: "Confirm that it is you",
      description: "You will not be asked again for five minutes.",
      action: "Confirm",
    },
    [offered.length > 1 && segments("Method", choices, offered[0], choose), area],
    async (controls) => setMe(await call("session.stepUp", await method.proof(controls))),
  );
}
