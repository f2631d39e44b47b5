// The part of "Your security" that is about two-factor authentication.
import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { counted, timeAgo } from "../lib/format.js";
import { passkeyObstacle } from "../lib/passkeys.js";
import { confirmDialog } from "../ui/dialog.js";
import { badge, button, card, notice, twoLines } from "../ui/parts.js";
import { table } from "../ui/table.js";
import { toast } from "../ui/toast.js";
import { addPasskey, addTotp, factorCount, offerToTurnOn } from "./enrolment.js";
import { showRecoveryCodes } from "./recovery-codes.js";

const FEW_CODES = 3;
const names = new Intl.ListFormat("en");
const body = (...content) => h("div.card-body", content);

const turnOff = () =>
  confirmDialog(
    "Turn off two-factor authentication?",
    "Your password alone will sign you in, and your recovery codes will stop working. Your app and passkeys stay.",
    "Turn off",
    () => call("session.disableSecondFactor"),
  );

async function replaceCodes() {
  const codes = await confirmDialog(
    "Make new recovery codes?",
    "The ones that you have now will stop working.",
    "Make new codes",
    () => call("session.replaceRecoveryCodes"),
  );
  return codes && showRecoveryCodes(codes);
}

const removeTotp = () =>
  confirmDialog("Remove the authenticator app?", "Its codes will no longer be accepted.", "Remove", () =>
    call("session.removeTotp"),
  );

const removePasskey = ({ id, name }) =>
  confirmDialog("Remove this passkey?", `“${name}” will no longer be accepted.`, "Remove", () =>
    call("session.removePasskey", { id }),
  );

/** `act` makes a button from its label, its action and the words for when that is done. */
export function factorCards(me, act, changed) {
  const isOn = me.secondFactorEnabled;
  const insisting = me.memberships.filter((each) => each.requiresSecondFactor);
  const mustKeep = factorCount(me) === 1 && (isOn || insisting.length > 0);
  const obstacle = passkeyObstacle();
  const enrol = (label, add, done, options) => {
    const run = async () => {
      if (!(await add())) return;
      toast(done);
      await changed();
      if (!isOn && (await offerToTurnOn())) await changed();
    };
    return button(label, run, options);
  };
  const passkeyColumns = [
    ["Name", ({ name, host }) => twoLines(name, host), "lead"],
    ["Added", ({ createdAt }) => timeAgo(createdAt)],
    [
      "",
      (passkey) =>
        !mustKeep && act("Remove", () => removePasskey(passkey), "Passkey removed", { kind: "plain.small" }),
      "row-actions",
    ],
  ];
  const notes = [
    !isOn &&
      factorCount(me) > 0 &&
      notice("warning", "Your password alone still signs you in. Turn this on to change that."),
    insisting.length > 0 &&
      notice("info", `Required by ${names.format(insisting.map((each) => each.organizationName))}.`),
    mustKeep && h("p.hint", "You have one way to confirm, so it cannot be removed. Add another as a spare."),
  ].filter(Boolean);
  const stateAction = isOn
    ? !insisting.length && act("Turn off", turnOff, "Two-factor authentication is off")
    : factorCount(me) > 0 &&
      act("Turn on", offerToTurnOn, "Two-factor authentication is on", { kind: "primary" });
  return [
    card(
      {
        title: ["Two-factor authentication", isOn ? badge("On", "good") : badge("Off")],
        description:
          isOn || factorCount(me)
            ? "With it on, signing in takes a code or a passkey as well as your password."
            : "Keep out anyone who learns your password. To start, add an authenticator app or a passkey below.",
        actions: stateAction,
      },
      notes.length > 0 && body(h("div.stack", notes)),
    ),
    card({
      title: ["Authenticator app", me.hasTotp && badge("Added", "good")],
      description: "Six-digit codes from an app on your phone, or from a password manager.",
      actions: me.hasTotp
        ? [
            enrol("Replace", addTotp, "Authenticator replaced"),
            !mustKeep && act("Remove app", removeTotp, "Authenticator removed"),
          ]
        : enrol("Set up", addTotp, "Authenticator added"),
    }),
    card(
      {
        title: "Passkeys",
        description: "Your fingerprint, face, PIN or security key.",
        actions: enrol("Add passkey", addPasskey, "Passkey added", { disabled: Boolean(obstacle) }),
      },
      obstacle && body(notice("info", obstacle)),
      me.passkeys.length > 0 && table(passkeyColumns, me.passkeys),
    ),
    isOn &&
      card(
        {
          title: "Recovery codes",
          description: `For when you have no device at hand. You have ${counted(me.recoveryCodesLeft, "unused code")}.`,
          actions: act("Make new codes", replaceCodes, "Recovery codes replaced"),
        },
        me.recoveryCodesLeft <= FEW_CODES &&
          body(notice("warning", "You are running out. Make new codes before you need one.")),
      ),
  ];
}
