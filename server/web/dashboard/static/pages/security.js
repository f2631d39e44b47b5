import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { timeAgo } from "../lib/format.js";
import { createPasskey, passkeyObstacle } from "../lib/passkeys.js";
import { refreshSession, session } from "../lib/session.js";
import { confirmDialog, formDialog } from "../ui/dialog.js";
import { codeInput, codeOf, confirmedPassword, field, input, newPasswordFields } from "../ui/form.js";
import { badge, button, card, copyable, muted, notice, pageHeader, twoLines } from "../ui/parts.js";
import { loaded } from "../ui/states.js";
import { table } from "../ui/table.js";
import { toast } from "../ui/toast.js";

const BROWSERS = { "Edg/": "Edge", "Firefox/": "Firefox", "Chrome/": "Chrome", "Safari/": "Safari" };
const SYSTEMS = {
  iPhone: "iOS",
  iPad: "iPadOS",
  Android: "Android",
  Windows: "Windows",
  Mac: "macOS",
  Linux: "Linux",
};

function deviceOf(agent) {
  const among = (names) => Object.entries(names).find(([mark]) => agent?.includes(mark))?.[1];
  return [among(BROWSERS), among(SYSTEMS)].filter(Boolean).join(" on ") || agent || "Unknown device";
}

const changePassword = () =>
  formDialog(
    {
      title: "Change your password",
      description: "Your other sessions will end.",
      action: "Change password",
    },
    newPasswordFields("newPassword", "New password"),
    async (controls) =>
      call("session.changePassword", { newPassword: confirmedPassword(controls, "newPassword") }),
  );

async function addTotp() {
  const { secret, qrCode } = await call("session.beginTotp");
  return formDialog(
    {
      title: "Set up an authenticator app",
      description: "Scan the code with the app, or type in the key.",
      action: "Turn on",
    },
    [
      h("img.qr-code", { src: qrCode, alt: "QR code for your authenticator app" }),
      copyable("set-up key", secret),
      field("Six-digit code", Object.assign(codeInput(), { autofocus: true })),
    ],
    (controls) => call("session.addTotp", { code: codeOf(controls) }),
  );
}

const removeTotp = () =>
  confirmDialog("Remove the authenticator app?", "Its codes will no longer be accepted.", "Remove", () =>
    call("session.removeTotp"),
  );

const addPasskey = () =>
  formDialog(
    { title: "Add a passkey", action: "Continue" },
    field("Name", input("name", { value: deviceOf(navigator.userAgent), required: true, maxlength: 200 })),
    async ({ name }) =>
      call("session.addPasskey", {
        name: name.value,
        credential: await createPasskey(await call("session.beginPasskey")),
      }),
  );

const removePasskey = ({ id, name }) =>
  confirmDialog("Remove this passkey?", `“${name}” will no longer be accepted.`, "Remove", () =>
    call("session.removePasskey", { id }),
  );

function sections([me, sessions], changed) {
  const act = (label, action, done, options) => {
    const run = async () => {
      if (!(await action())) return;
      toast(done);
      await changed();
    };
    return button(label, run, options);
  };
  const small = { kind: "plain.small" };
  const obstacle = passkeyObstacle();
  const organizationOf = ({ organizationId }) =>
    me.memberships.find((each) => each.organizationId === organizationId)?.organizationName;
  const passkeyColumns = [
    ["Name", ({ name, host }) => twoLines(name, host), "lead"],
    ["Added", ({ createdAt }) => timeAgo(createdAt)],
    ["", (passkey) => act("Remove", () => removePasskey(passkey), "Passkey removed", small), "row-actions"],
  ];
  const sessionColumns = [
    ["Device", (each) => twoLines(deviceOf(each.userAgent), organizationOf(each)), "lead"],
    ["Address", ({ ip }) => (ip ? h("code", ip) : muted("–"))],
    ["Signed in", ({ createdAt }) => timeAgo(createdAt)],
    ["Last seen", ({ lastSeenAt }) => timeAgo(lastSeenAt)],
    [
      "",
      ({ id, current }) =>
        current
          ? badge("This device", "info")
          : act("End session", () => call("session.end", { id }), "Session ended", small),
      "row-actions",
    ],
  ];
  return [
    card({
      title: "Password",
      description: "Signs you in, and confirms sensitive changes.",
      actions: act("Change password", changePassword, "Password changed"),
    }),
    card({
      title: ["Authenticator app", me.hasTotp && badge("On", "good")],
      description: "Confirm sensitive changes with a six-digit code.",
      actions: me.hasTotp
        ? act("Remove app", removeTotp, "Authenticator removed")
        : act("Set up", addTotp, "Authenticator added"),
    }),
    card(
      {
        title: "Passkeys",
        description: "Confirm sensitive changes with your fingerprint, face or security key.",
        actions: act("Add passkey", addPasskey, "Passkey added", { disabled: Boolean(obstacle) }),
      },
      obstacle && h("div.card-body", notice("info", obstacle)),
      me.passkeys.length > 0 && table(passkeyColumns, me.passkeys),
    ),
    card(
      { title: "Sessions", description: "Each ends after a day unused, or after a week." },
      table(sessionColumns, sessions),
    ),
  ];
}

export function securityPage() {
  const view = loaded(
    () => Promise.all([refreshSession(), call("session.list")]),
    (data) => sections(data, view.reload),
  );
  return [pageHeader("Your security", `You are signed in as ${session.me.email}.`), view];
}
