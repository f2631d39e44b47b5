// The dialog that makes or edits a plan.
import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { OVERAGE, sharedLimitFields } from "../limits/shared-fields.js";
import { formDialog } from "../ui/dialog.js";
import { changedFields, checkbox, countInput, field, fieldError, input, row, select } from "../ui/form.js";
import { CAPS } from "./limits.js";

const MEGABYTE = 1e6;
const NO_SCOPES = "none";

const numberIn = ({ value }, unit = 1) => (value ? Math.round(value * unit) : null);

function scopesIn({ value }) {
  const named = value.split(/[\s,]+/).filter(Boolean);
  return named.length ? named.filter((scope) => scope !== NO_SCOPES) : null;
}

function metadataIn({ value }) {
  try {
    return JSON.parse(value.trim() || "{}");
  } catch {
    throw fieldError("metadata", "This is not JSON.");
  }
}

function fieldsOf({ id, isDefault, limits, metadata }, shared) {
  const { quota, prepaid, scopes, maxStoredBytes } = limits;
  const none = { placeholder: "No limit" };
  const caps = Object.entries(CAPS).map(([name, label]) =>
    field(
      label,
      countInput(name, limits[name], {
        ...none,
        max: name.startsWith("max") ? 1e7 : 1e12,
        min: name.startsWith("max") ? 1 : 0,
      }),
    ),
  );
  const megabytes = maxStoredBytes && maxStoredBytes / MEGABYTE;
  return h(
    "fieldset.stack.loose",
    !id && field("Id", input("id", { required: true, maxlength: 64, placeholder: "pro" })),
    shared.quota,
    field("Past the quota", select("overage", Object.entries(OVERAGE), { value: quota?.overage })),
    shared.windows,
    row(caps.slice(0, 2)),
    row(caps.slice(2)),
    row(
      field(
        "Storage, in MB",
        countInput("maxStoredBytes", megabytes, { ...none, min: 1e-6, max: 1e9, step: "any" }),
      ),
      field(
        "Your app's scopes",
        input("scopes", { value: scopes && (scopes.join(" ") || NO_SCOPES), placeholder: "All of them" }),
        `With spaces between them, or “${NO_SCOPES}”.`,
      ),
    ),
    field(
      "Metadata",
      h("textarea", { name: "metadata", rows: 2, value: JSON.stringify(metadata) }),
      "Your own JSON, such as prices. Tenants cannot see it.",
    ),
    checkbox("prepaid", "Prepaid: calls spend credits", { checked: prepaid }),
    checkbox("isDefault", "New organizations get this plan", { checked: isDefault }),
  );
}

/** Resolves to the plan as saved, or to undefined. */
export function planForm(plan = { limits: {}, metadata: {} }) {
  const shared = sharedLimitFields(plan.limits);
  const fields = fieldsOf(plan, shared);
  const controls = fields.elements;
  const read = () => {
    const { windows, quota } = shared.read();
    return {
      windows,
      quota: quota && { ...quota, overage: controls.overage.value },
      ...Object.fromEntries(Object.keys(CAPS).map((name) => [name, numberIn(controls[name])])),
      maxStoredBytes: numberIn(controls.maxStoredBytes, MEGABYTE),
      scopes: scopesIn(controls.scopes),
      prepaid: controls.prepaid.checked,
      isDefault: controls.isDefault.checked,
      metadata: metadataIn(controls.metadata),
    };
  };
  const before = read();
  // The id of a new plan that this form has sent, so that a retry is not taken for a clash.
  let sent;
  const save = async () => {
    const id = plan.id ?? controls.id.value.trim();
    const { isDefault, metadata, ...limits } = changedFields(before, read());
    // The API replaces the limits whole, so those that were not edited are sent as they are by now.
    const latest = (await call("plans.list")).find((each) => each.id === id);
    if (plan.id && !latest) throw fieldError("gone", "This plan has been deleted.");
    if (!plan.id && latest && sent !== id) throw fieldError("id", "A plan has this id already.");
    sent = id;
    const definition = { id, isDefault, metadata, limits: { ...latest?.limits, ...limits } };
    return call("plans.set", definition).catch(shared.blame);
  };
  const options = plan.id
    ? {
        title: `Edit ${plan.id}`,
        description: "A change holds at once, for every organization on this plan.",
      }
    : { title: "New plan" };
  return formDialog({ ...options, action: "Save plan", wide: true }, fields, save);
}
