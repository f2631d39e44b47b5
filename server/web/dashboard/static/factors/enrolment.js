// Adding a factor, and turning two-factor authentication on. Each resolves truthy unless the user backed out.
import { call } from "../lib/api.js";
import { deviceOf } from "../lib/devices.js";
import { h } from "../lib/dom.js";
import { createPasskey } from "../lib/passkeys.js";
import { formDialog } from "../ui/dialog.js";
import { codeInput, codeOf, field, input } from "../ui/form.js";
import { copyable } from "../ui/parts.js";
import { showRecoveryCodes } from "./recovery-codes.js";

export const factorCount = (me) => Number(me.hasTotp) + me.passkeys.length;

export async function addTotp() {
  const { secret, qrCode } = await call("session.beginTotp");
  return formDialog(
    {
      title: "Set up an authenticator app",
      description: "Scan the code with the app, or type in the key. Then enter the code that it shows.",
      action: "Add app",
    },
    [
      h("img.qr-code", { src: qrCode, alt: "QR code for your authenticator app" }),
      copyable("set-up key", secret),
      field("Six-digit code", Object.assign(codeInput(), { autofocus: true })),
    ],
    (controls) => call("session.addTotp", { code: codeOf(controls) }),
  );
}

export const addPasskey = () =>
  formDialog(
    { title: "Add a passkey", action: "Continue", draft: false },
    field("Name", input("name", { value: deviceOf(navigator.userAgent), required: true, maxlength: 200 })),
    async ({ name }) =>
      call("session.addPasskey", {
        name: name.value,
        credential: await createPasskey(await call("session.beginPasskey")),
      }),
  );

export const turnOn = async () => showRecoveryCodes(await call("session.enableSecondFactor"));

export async function offerToTurnOn() {
  const codes = await formDialog(
    { title: "Turn on two-factor authentication?", action: "Turn on" },
    [
      h("p", "Until you do, your password alone still signs you in."),
      h(
        "p",
        "With it on, signing in also takes a code from your app, or a passkey. Your other sessions end, and you get recovery codes in case you lose your device.",
      ),
    ],
    () => call("session.enableSecondFactor"),
  );
  return codes && showRecoveryCodes(codes);
}
