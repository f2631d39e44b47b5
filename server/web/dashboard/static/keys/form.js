// The dialog that creates a key, or edits one.

import { call, callAll } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { capitalized, localInput } from "../lib/format.js";
import { isAdmin, session } from "../lib/session.js";
import { quotaField, quotaOf, windowControls } from "../limits/controls.js";
import { formDialog } from "../ui/dialog.js";
import { changedFields, countInput, field, fieldError, input, reference, row, select } from "../ui/form.js";
import { personaField } from "./persona-field.js";
import { scopePicker } from "./scope-picker.js";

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
const EXPIRIES = [
  ["", "Never"],
  [7, "In 7 days"],
  [30, "In 30 days"],
  [90, "In 90 days"],
  ["at", "On a date…"],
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

function expiryField({ expiresAt }) {
  const moment = input("expiresOn", {
    type: "datetime-local",
    value: expiresAt && localInput(expiresAt),
    "aria-label": "Expiry date",
  });
  const follow = () => {
    moment.required = choice.value === "at";
    moment.hidden = moment.disabled = !moment.required;
  };
  const choice = select("expiresAt", EXPIRIES, { value: expiresAt ? "at" : "", onchange: follow });
  follow();
  return field("Expires", h("div.stack", choice, moment));
}

function expiryOf({ expiresAt: { value }, expiresOn }) {
  if (value === "at") return new Date(expiresOn.value);
  return value ? new Date(Date.now() + value * 86400e3) : null;
}

function metadataOf(text) {
  try {
    return JSON.parse(text.trim() || "{}");
  } catch {
    throw fieldError("metadata", 'This is not JSON. Write an object such as {"plan": "pro"}.');
  }
}

function settingsOf(controls, key, scopes) {
  const limit = controls.rateLimitMax.valueAsNumber;
  return {
    name: controls.name.value,
    scopes: scopes.value(),
    ownerId: controls.ownerId ? controls.ownerId.value || null : session.me.memberId,
    personaId: controls.personaId && (controls.personaId.value || null),
    expiresAt: expiryOf(controls),
    rateLimitEnabled: Boolean(limit),
    rateLimitMax: limit || key.rateLimitMax,
    rateLimitTimeWindow: controls.rateLimitTimeWindow.value * controls.unit.value * 1000,
    rateLimitStrategy: controls.rateLimitStrategy.value,
    quota: quotaOf(controls, key.quota?.appliesTo),
    allowedIps: controls.allowedIps.value.split(/[\s,]+/).filter(Boolean),
    metadata: metadataOf(controls.metadata.value),
  };
}

const possibleOwners = () =>
  keeps("members") ? callAll("members.list") : [{ id: session.me.memberId, name: session.me.name }];

/** Resolves to the new or changed key, or to undefined. */
export async function keyForm(existing) {
  const key = existing ?? NEW_KEY;
  const [members, persona] = await Promise.all([
    isAdmin() && possibleOwners(),
    keeps("persona") && personaField(key.personaId),
  ]);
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
      expiryField(key),
      members && field("Owner", reference("ownerId", "The organization", members, key.ownerId)),
    ),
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
  const read = () => settingsOf(fields.elements, key, scopes);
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
