// Issuing a member's one-time link: an invitation, or a reset if they have a password already.
import { ApiError, call } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { dateTime } from "../lib/format.js";
import { formDialog, secretDialog } from "../ui/dialog.js";
import { copyable, notice } from "../ui/parts.js";
import { allMembers, memberName } from "./names.js";

export const whoSendsLinks = () => (keeps("members") ? "an admin" : "whoever runs this service");

const showLink = (title, label, member, { url, expiresAt }) =>
  secretDialog(
    title,
    h("p", `Send this link to ${member.email}. It works once, until ${dateTime(expiresAt)}.`),
    copyable(label, url),
    h("p.hint", "It stops working sooner if you change your password, or stop being an admin."),
    notice("warning", `Whoever opens it can sign in as ${memberName(member)}. It cannot be shown again.`),
  );

export async function invite(member, changed) {
  try {
    const link = await call("members.invite", { id: member.id, allowReset: false });
    changed();
    await showLink("Sign-in link", "sign-in link", member, link);
  } catch (error) {
    if (error.reason !== "ALREADY_EXISTS") throw error;
    await offerLink(member, changed);
  }
}

/** Goes by the member as they are now, since they may have chosen a password after their row was drawn. */
export async function offerLink(shown, changed) {
  const member = (await allMembers()).find(({ id }) => id === shown.id);
  if (JSON.stringify(member) !== JSON.stringify(shown)) changed();
  if (!member) throw new ApiError({ message: "This member has been removed." });
  await (member.signIn === "ready"
    ? resetPassword(member, shown.signIn !== "ready")
    : invite(member, changed));
}

async function resetPassword(member, isNews) {
  const link = await formDialog(
    { title: "Reset this member’s password?", action: "Create reset link" },
    [
      isNews && notice("warning", "They have chosen a password meanwhile, so a new link would reset it."),
      h(
        "p",
        `You get a link at which ${memberName(member)} chooses a new password. Nothing changes until the link is used.`,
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
          `The link gets around two-factor authentication. Make sure that it is ${memberName(member)} who is asking.`,
        ),
    ],
    () => call("members.invite", { id: member.id }),
  );
  if (link) await showLink("Password reset link", "reset link", member, link);
}
