// The answer to STEP_UP_REQUIRED. Resolves truthy once the user has proved who they are.

import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { hasUsablePasskey, signWithPasskey } from "../lib/passkeys.js";
import { refreshSession, setMe } from "../lib/session.js";
import { offerWayBack } from "../portal/way-back.js";
import { formDialog, openDialog } from "../ui/dialog.js";
import { proofPicker } from "./proofs.js";

const title = "Confirm that it is you";
const askPasskey = async () => signWithPasskey(await call("session.challengePasskey"));

function explainPasskeysOnly({ passkeys }) {
  const hosts = [...new Set(passkeys.map(({ host }) => host))].join(" or ");
  const text = `This needs one of your passkeys, and none works here. Open the dashboard at ${hosts}, in a browser that has one.`;
  return openDialog({ title }, () => h("div.fields", h("p", text)));
}

export async function promptStepUp(refusal) {
  const me = await refreshSession();
  if (me.portal) return offerWayBack(me.portal);
  const offered = [
    hasUsablePasskey() && "passkey",
    me.hasTotp && "code",
    !(me.secondFactorEnabled || refusal.data.needsSecondFactor) && "password",
    me.recoveryCodesLeft > 0 && "recoveryCode",
  ].filter(Boolean);
  if (!offered.length) return explainPasskeysOnly(me).then(() => false);
  const picker = proofPicker(offered, askPasskey);
  return formDialog(
    { title, description: "You will not be asked again for five minutes.", action: "Confirm" },
    [picker.area, picker.others],
    async (controls) => setMe(await call("session.stepUp", await picker.read(controls))),
  );
}
