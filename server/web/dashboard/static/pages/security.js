import { factorCards } from "../factors/cards.js";
import { call } from "../lib/api.js";
import { deviceOf } from "../lib/devices.js";
import { h } from "../lib/dom.js";
import { timeAgo } from "../lib/format.js";
import { refreshSession, session } from "../lib/session.js";
import { formDialog } from "../ui/dialog.js";
import { confirmedPassword, newPasswordFields } from "../ui/form.js";
import { badge, button, card, muted, pageHeader, twoLines } from "../ui/parts.js";
import { loaded } from "../ui/states.js";
import { table } from "../ui/table.js";
import { toast } from "../ui/toast.js";

const changePassword = () =>
  formDialog(
    {
      title: "Change your password",
      description: "Your other sessions will end, and so will any unused sign-in link that you issued.",
      action: "Change password",
    },
    newPasswordFields("newPassword", "New password"),
    async (controls) =>
      call("session.changePassword", { newPassword: confirmedPassword(controls, "newPassword") }),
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
  const organizationOf = ({ organizationId }) =>
    me.memberships.find((each) => each.organizationId === organizationId)?.organizationName;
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
      description: me.secondFactorEnabled
        ? "The first step of signing in."
        : "Signs you in, and confirms sensitive changes.",
      actions: act("Change password", changePassword, "Password changed"),
    }),
    factorCards(me, act, changed),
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
