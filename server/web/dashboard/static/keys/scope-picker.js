import { fill, h } from "../lib/dom.js";
import { isAdmin, session } from "../lib/session.js";
import { checkbox, field, input } from "../ui/form.js";

/** The built-in scopes of a role as boxes, and the operator's own as text. */
export function scopePicker(initial) {
  const { scopesByRole } = session.me;
  const builtIn = new Set(["*", ...Object.values(scopesByRole).flat()]);
  const chosen = new Set(initial.filter((scope) => builtIn.has(scope)));
  const own = input("ownScopes", {
    value: initial.filter((scope) => !builtIn.has(scope)).join(" "),
    placeholder: "invoices:read invoices:write",
  });
  const boxes = h("div.scope-grid");
  let offered = [];
  const box = (scope) =>
    checkbox("scopes", scope === "*" ? "Everything (*)" : h("code", scope), {
      checked: chosen.has(scope),
      onchange: ({ target }) => (target.checked ? chosen.add(scope) : chosen.delete(scope)),
    });
  return {
    element: h("fieldset.field", h("legend", "Scopes"), boxes),
    ownScopesField:
      isAdmin() &&
      field("Scopes of your own", own, "For your own procedures and services. Separate them with spaces."),
    offerFor(role) {
      // A demoted member may still own a key of a higher role.
      offered = [...(role === "admin" ? ["*"] : []), ...(scopesByRole[role] ?? chosen)];
      fill(boxes, offered.map(box));
    },
    value: () => [
      ...offered.filter((scope) => chosen.has(scope)),
      ...own.value.split(/[\s,]+/).filter(Boolean),
    ],
  };
}
