// The member's part of the sidebar.
import { h } from "../lib/dom.js";
import { capitalized } from "../lib/format.js";
import { session, switchOrganization } from "../lib/session.js";
import { select } from "../ui/form.js";
import { attempt } from "../ui/toast.js";

function organizationPicker({ memberships, organizationId }) {
  if (memberships.length < 2) return h("div.organization", memberships[0]?.organizationName);
  return select(
    "organization",
    memberships.map((each) => [each.organizationId, each.organizationName]),
    {
      class: "organization",
      "aria-label": "Organization",
      value: organizationId,
      onchange: ({ target }) => attempt(() => switchOrganization(target.value)),
    },
  );
}

export const account = () => ({
  name: session.me.name,
  detail: capitalized(session.me.role),
  picker: organizationPicker(session.me),
  signOut: session.signOut,
});
