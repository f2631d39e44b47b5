// The dialog that creates a key, or edits one.

import { call } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { capitalized, counted } from "../lib/format.js";
import { isAdmin, session } from "../lib/session.js";
import { quotaField, quotaOf, windowControls } from "../limits/controls.js";
import { allMembers, memberName } from "../members/names.js";
import { formDialog } from "../ui/dialog.js";
import { changedFields, countInput, field, fieldError, input, reference, row, select } from "../ui/form.js";
import { expiryField, fetchPolicies } from "./expiry-field.js";
import { personaField } from "./persona-field.js";
import { scopePicker } from "./scope-picker.js";
import { ownerOf } from "./status.js";

const NEW_KEY = {
  role: "member",
  rateLimitEnabled: true,
  rateLimitMax: 1000,
  rateLimitTimeWindow: 3600000,
  allowedIps: [],
  metadata: {},
};
const ENVIRONMENTS = [
  ["live", "Live"],
  ["test", "Test"],
];
const STRATEGIES = [
  ["fixed-window", "Fixed window"],
  ["moving-window", "Moving window"],
  ["sliding-window-counter", "Sliding window counter"],
];

function limitFields(key) {
  const most = countInput("rateLimitMax", key.rateLimitEnabled ? key.rateLimitMax : "", {
    placeholder: "No limit",
  });
  return h(
    "div.field-row.uneven",
    field("Rate limit", windowControls(most, "rateLimitTimeWindow", key.rateLimitTimeWindow)),
    quotaField(key.quota),
  );
}

/** What the policies will ask of a new key, beyond its expiry. */
function policyHint({ maxSecretAgeDays: age, disableUnusedAfterDays: idle }) {
  const rules = [
    age && `must be rotated every ${counted(age, "day")}`,
    idle && `is disabled after ${counted(idle, "day")} without a call`,
  ].filter(Boolean);
  return rules.length > 0 && h("p.hint", `By policy, the key ${rules.join(", and ")}.`);
}

function metadataOf(text) {
  try {
    return JSON.parse(text.trim() || "{}");
  } catch {
    throw fieldError("metadata", 'This is not JSON. Write an object such as {"plan": "pro"}.');
  }
}

function settingsOf(controls, key, scopes, expiry) {
  const limit = controls.rateLimitMax.valueAsNumber;
  return {
    name: controls.name.value,
    scopes: scopes.value(),
    ownerId: controls.ownerId ? controls.ownerId.value || null : session.me.memberId,
    personaId: controls.personaId && (controls.personaId.value || null),
    expiresAt: expiry.value(),
    rateLimitEnabled: Boolean(limit),
    rateLimitMax: limit || key.rateLimitMax,
    rateLimitTimeWindow: controls.rateLimitTimeWindow.value * controls.unit.value * 1000,
    rateLimitStrategy: controls.rateLimitStrategy.value,
    quota: quotaOf(controls, key.quota?.appliesTo),
    allowedIps: controls.allowedIps.value.split(/[\s,]+/).filter(Boolean),
    metadata: metadataOf(controls.metadata.value),
  };
}

async function possibleOwners() {
  if (!keeps("members")) return [{ id: session.me.memberId, name: session.me.name }];
  const members = await allMembers();
  return members.map((each) => ({
    id: each.id,
    name: memberName(each) + (each.active ? "" : " (deactivated)"),
  }));
}

/** Resolves to the new or changed key, or to undefined. */
export async function keyForm(existing) {
  const key = existing ?? NEW_KEY;
  const [members, persona, policies] = await Promise.all([
    isAdmin() && possibleOwners(),
    keeps("persona") && personaField(key.personaId),
    fetchPolicies(),
  ]);
  const expiry = expiryField(key, policies);
  const scopes = scopePicker(key.scopes);
  scopes.offerFor(key.role);
  const roles = Object.keys(session.me.scopesByRole).map((role) => [role, capitalized(role)]);
  const role = select("role", roles, { value: key.role, onchange: () => scopes.offerFor(role.value) });
  const environment = select("environment", ENVIRONMENTS);
  const metadata = Object.keys(key.metadata).length ? JSON.stringify(key.metadata, null, 2) : "";
  const fields = h(
    "fieldset.stack.loose",
    field(
      "Name",
      input("name", { value: key.name, required: true, maxlength: 200, placeholder: "Billing service" }),
    ),
    !existing && row(field("Role", role), field("Environment", environment)),
    scopes.element,
    limitFields(key),
    row(
      expiry.element,
      members && field("Owner", reference("ownerId", "The organization", members, key.ownerId, ownerOf(key))),
    ),
    !existing && policyHint(policies),
    h(
      "details",
      h("summary", "More settings"),
      h(
        "div.stack.loose",
        scopes.ownScopesField,
        field(
          "Allowed addresses",
          input("allowedIps", {
            value: key.allowedIps.join(" "),
            placeholder: "203.0.113.0/24 2001:db8::/32",
          }),
          "Leave it empty to allow any address.",
        ),
        row(
          persona,
          field("Counting", select("rateLimitStrategy", STRATEGIES, { value: key.rateLimitStrategy })),
        ),
        field(
          "Metadata",
          h("textarea.mono", { name: "metadata", rows: 3, value: metadata, placeholder: '{"plan": "pro"}' }),
        ),
      ),
    ),
  );
  const read = () => settingsOf(fields.elements, key, scopes, expiry);
  if (!existing) {
    return formDialog(
      { title: "Create a key", action: "Create key", wide: true, draft: "new key" },
      fields,
      () => call("apiKeys.create", { ...read(), role: role.value, environment: environment.value }),
    );
  }
  const before = read();
  return formDialog(
    { title: "Edit key", action: "Save changes", wide: true, draft: `key ${key.id}` },
    fields,
    () => call("apiKeys.update", { id: key.id, ...changedFields(before, read()) }),
  );
}
