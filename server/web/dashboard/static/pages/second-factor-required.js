// All that a member sees of an organization that requires two-factor authentication, until theirs is on.
import { addPasskey, addTotp, factorCount, turnOn } from "../factors/enrolment.js";
import { h } from "../lib/dom.js";
import { passkeyObstacle } from "../lib/passkeys.js";
import { enter, refreshSession, session, switchOrganization } from "../lib/session.js";
import { whoSendsLinks } from "../members/sign-in-link.js";
import { button } from "../ui/parts.js";
import { doorway } from "../ui/shell.js";

const after = (add) => async () => {
  if (!(await add())) return;
  try {
    await turnOn();
  } finally {
    await enter(await refreshSession());
  }
};

const switchButton = ({ organizationId, organizationName }) =>
  button(`Go to ${organizationName}`, () => switchOrganization(organizationId), { kind: "link" });

export function secondFactorRequiredPage() {
  const { me } = session;
  const here = me.memberships.find((each) => each.organizationId === me.organizationId);
  const obstacle = passkeyObstacle();
  const hasFactor = factorCount(me) > 0;
  const start = hasFactor
    ? button(
        "Turn on",
        after(() => true),
        { kind: "primary" },
      )
    : [
        button("Set up an authenticator app", after(addTotp), { kind: "primary" }),
        button("Add a passkey", after(addPasskey), { disabled: Boolean(obstacle) }),
      ];
  return doorway(
    h(
      "div.stage",
      h("h1", "Two-factor authentication is required"),
      h(
        "p.muted",
        `${here.organizationName} asks its members for a code or a passkey as well as their password. `,
        hasFactor ? "You have added one already, so confirm with it to go on." : "Set one up to go on.",
      ),
      h("div.choices", start),
      hasFactor
        ? h("p.hint", `Lost it? Ask ${whoSendsLinks()} for a reset link, and choose a new password there.`)
        : obstacle && h("p.hint", obstacle),
      h(
        "div.other-ways.parted",
        me.memberships.filter((each) => !each.requiresSecondFactor).map(switchButton),
        button(`Sign out ${me.email}`, session.signOut, { kind: "link" }),
      ),
    ),
  );
}
