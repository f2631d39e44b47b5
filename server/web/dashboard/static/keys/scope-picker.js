import { app } from "../lib/app.js";
import { fill, h } from "../lib/dom.js";
import { can, isAdmin, session } from "../lib/session.js";
import { checkbox, field, input } from "../ui/form.js";
import { scopeDescriptions } from "./scope-descriptions.js";

const declared = new Map(app.scopes);

/** The app's own scopes that it has named, and that this person may put on a key. */
function ownScopes(builtIn) {
  const named = new Set([...declared.keys(), ...app.defaultScopes, ...app.memberScopes]);
  return [...named].filter((scope) => !builtIn.has(scope) && (isAdmin() || app.memberScopes.includes(scope)));
}

/**
 * A box for each scope that can be listed. Unless the app declares its scopes, an admin can type others.
 * `held` are those of the key that is being edited.
 */
export function scopePicker(held) {
  const { scopesByRole } = session.me;
  const builtIn = new Set(["*", ...Object.values(scopesByRole).flat()]);
  const own = ownScopes(builtIn).filter((scope) => !app.unusedScopes.includes(scope));
  // An edit must not drop a scope just because it is no longer on offer.
  const others = (held ?? []).filter((scope) => !builtIn.has(scope) && !own.includes(scope));
  const typed = input("ownScopes", {
    value: app.scopes ? "" : others.join(" "),
    placeholder: "invoices:read invoices:write",
    pattern: "[\\w\\s,.:*\\/\\-]*",
    title: "A scope has letters, digits and _ . : / - only.",
  });
  const chosen = new Set(held ?? app.defaultScopes);
  const boxes = h("div.scope-grid");
  let offered = [];

  const noteOn = (scope) => {
    if (own.includes(scope)) return !can(scope) && "Not in your plan";
    return others.includes(scope) && !declared.has(scope) && "No longer offered";
  };
  const hintFor = (scope) => [scopeDescriptions.get(scope), noteOn(scope)].filter(Boolean).join(" · ");
  const box = (scope) =>
    checkbox("scopes", scope === "*" ? "Everything (*)" : h("code", scope), {
      value: scope,
      hint: hintFor(scope),
      checked: chosen.has(scope),
      onchange: ({ target }) => (target.checked ? chosen.add(scope) : chosen.delete(scope)),
    });
  return {
    element: h("fieldset.field", h("legend", "Scopes"), boxes),
    ownScopesField:
      isAdmin() &&
      !app.scopes &&
      field("Scopes of your own", typed, "For your own procedures and services. Separate them with spaces."),
    offerFor(role) {
      // A demoted member may still own a key of a higher role.
      const ofRole = scopesByRole[role] ?? [...chosen].filter((scope) => builtIn.has(scope));
      offered = [
        ...new Set([
          ...own,
          ...(role === "admin" ? ["*"] : []),
          ...ofRole.toSorted(),
          ...(app.scopes ? others : []),
        ]),
      ];
      fill(boxes, offered.map(box));
    },
    value: () => [
      ...new Set([
        ...offered.filter((scope) => chosen.has(scope)),
        ...typed.value.split(/[\s,]+/).filter(Boolean),
      ]),
    ],
  };
}
