// The step after the password, for an account that has two-factor authentication on.
import { Cancelled, call } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { passkeyObstacle, signWithPasskey } from "../lib/passkeys.js";
import { enter } from "../lib/session.js";
import { form, submitButton } from "../ui/form.js";
import { button, notice } from "../ui/parts.js";
import { toast } from "../ui/toast.js";
import { proofPicker } from "./proofs.js";

// The server keeps a challenge for five minutes, and the browser's prompt may take one of them.
const CHALLENGE_USABLE_MS = 240_000;

/**
 * Calls `method`, which takes a password, and enters the dashboard at `address`.
 * If a second factor is needed, asking for it takes the place of what `stage` shows.
 * `ifLost` says what someone with no factor left can do.
 */
export async function signInBy(method, params, { stage, address, ifLost }) {
  const firstStep = [...stage.children];
  let asked;
  let usableUntil = 0;

  /** Resolves to whether the password was enough. */
  const tryPassword = async () => {
    try {
      await enter(await call(method, params), address);
      return true;
    } catch (error) {
      if (error.reason !== "SECOND_FACTOR_REQUIRED") throw error;
      [asked, usableUntil] = [error.data, Date.now() + CHALLENGE_USABLE_MS];
      return false;
    }
  };
  const askPasskey = async () => {
    if (Date.now() > usableUntil && (await tryPassword())) throw new Cancelled();
    const answer = await signWithPasskey({ options: asked.passkeyOptions });
    usableUntil = 0;
    return answer;
  };
  if (await tryPassword()) return;

  const offered = asked.methods.filter((name) => name !== "passkey" || !passkeyObstacle());
  const picker = offered.length > 0 && proofPicker(offered, askPasskey);
  const verify = async (controls) => {
    const secondFactor = await picker.read(controls);
    const me = await call(method, { ...params, secondFactor });
    if (secondFactor.recoveryCode)
      toast(`You have ${counted(me.recoveryCodesLeft, "recovery code")} left.`, { symbol: "alert" });
    // Someone who needed one has most likely lost a device, and can replace it there.
    await enter(me, secondFactor.recoveryCode ? "#/security" : address);
  };
  const back = () => fill(stage, firstStep).querySelector("[type=password]").focus();
  fill(
    stage,
    h("h1", "Two-factor authentication"),
    h("p.muted", "Your password is right. One more step shows that it is you."),
    picker
      ? [form(verify, picker.area, submitButton("Verify")), picker.others]
      : notice("warning", "None of your passkeys works here, and you have no recovery codes left."),
    h("p.hint", ifLost),
    button("Back", back, { kind: "link.step-back", symbol: "back" }),
  );
  stage.querySelector("input, [type=submit], .step-back").focus();
}
