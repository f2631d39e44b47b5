// Issuing a member's one-time link: an invitation, or a reset if they have a password already.
import { call } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { dateTime } from "../lib/format.js";
import { formDialog, secretDialog } from "../ui/dialog.js";
import { copyable, notice } from "../ui/parts.js";

export const whoSendsLinks = () => (keeps("members") ? "an admin" : "whoever runs this service");

const showLink = (title, label, member, { url, expiresAt }) =>
  secretDialog(
    title,
    h("p", `Send this link to ${member.email}. It works once, until ${dateTime(expiresAt)}.`),
    copyable(label, url),
    notice("warning", `Whoever opens it can sign in as ${member.name}. It cannot be shown again.`),
  );

export async function invite(member, changed) {
  const link = await call("members.invite", { id: member.id });
  changed();
  await showLink("Sign-in link", "sign-in link", member, link);
}

export async function resetPassword(member) {
  const link = await formDialog(
    { title: "Reset this member’s password?", action: "Create reset link" },
    [
      h(
        "p",
        `You get a link at which ${member.name} chooses a new password. Nothing changes until the link is used.`,
      ),
      h(
        "ul.consequences",
        // Whether there are others is not this organization's to know.
        h(
          "li",
          "The new password opens this organization only. If they belong to other organizations here, they will need a new link from each.",
        ),
        h("li", "Their sessions here end. Their API keys go on working."),
        h("li", "Any authenticator app, passkeys and recovery codes stay behind with the old password."),
      ),
      member.secondFactorEnabled &&
        notice(
          "warning",
          `The link gets around two-factor authentication. Make sure that it is ${member.name} who is asking.`,
        ),
    ],
    () => call("members.invite", { id: member.id }),
  );
  if (link) await showLink("Password reset link", "reset link", member, link);
}
