// Who would have to set up a second factor, were one required.
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { counted, number } from "../lib/format.js";
import { session } from "../lib/session.js";
import { allMembers, memberName } from "../members/names.js";
import { notice } from "../ui/parts.js";

const MOST_NAMED = 10;

function named(members) {
  const names = members.slice(0, MOST_NAMED).map(memberName);
  if (members.length > MOST_NAMED) names.push(`${number(members.length - MOST_NAMED)} more`);
  return new Intl.ListFormat("en").format(names);
}

export async function secondFactorOutlook() {
  const members = keeps("members") ? await allMembers() : [];
  const lacking = members.filter(
    (each) => each.active && each.signIn === "ready" && !each.secondFactorEnabled,
  );
  const { portal, secondFactorEnabled } = session.me;
  return [
    h(
      "p",
      lacking.length > 0 &&
        h(
          "span.strong",
          `${counted(lacking.length, "member")} must set up a second factor: ${named(lacking)}. `,
        ),
      "From now on, anyone who signs in without one can do nothing else until they have it. Keys keep working.",
    ),
    !portal &&
      !secondFactorEnabled &&
      notice("warning", "You have none yourself, so that is your next step."),
  ];
}
