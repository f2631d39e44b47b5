// The form that adds or edits an endpoint.
import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { formDialog } from "../ui/dialog.js";
import { changedFields, checkbox, field, fieldError, input, select } from "../ui/form.js";

const GROUPS = {
  key: "Keys",
  quota: "Quotas",
  credits: "Credits",
  statement: "Statements",
  member: "Members",
  organization: "The organization",
  webhook: "Webhooks",
};
const WARNINGS = /^(key\.(expiring|expired|rotationDue|leaked)|quota\..*|credits\.(low|exhausted))$/;

/** A box for each type, in groups that fold, and a field for whatever else `held` has. */
function eventPicker(types, held) {
  const names = types.map(({ type }) => type);
  const warnings = names.filter((name) => WARNINGS.test(name));
  const isWarnings = held?.length === warnings.length && warnings.every((name) => held.includes(name));
  const box = ({ type, description }) =>
    checkbox("type", h("code", type), { value: type, hint: description, checked: held?.includes(type) });
  const group = (prefix, index) => {
    const own = types.filter(({ type }) => type.split(".")[0] === prefix);
    const open = held ? own.some(({ type }) => held.includes(type)) : index === 0;
    const title = Object.hasOwn(GROUPS, prefix) ? GROUPS[prefix] : prefix;
    return h("details", { open }, h("summary", title), h("div.scope-grid", own.map(box)));
  };
  const others = input("others", {
    value: (held ?? []).filter((name) => !names.includes(name)).join(" "),
    placeholder: "ticket.closed member.*",
    pattern: "[\\w\\s,.*\\-]*",
    title: "A type of event looks like ticket.closed, and a group like ticket.*",
  });
  const choices = h(
    "div.stack",
    [...new Set(names.map((name) => name.split(".")[0]))].map(group),
    field(
      "Other types",
      others,
      "One that is not listed, or a whole group such as key.*. Separate them with spaces.",
    ),
  );
  const showChoices = () => {
    choices.hidden = others.disabled = mode.value !== "chosen";
  };
  const mode = select(
    "events",
    [
      ["all", "Every event"],
      ["warnings", "Warnings only: expiries, leaks, quotas and credits"],
      ["chosen", "Let me choose"],
    ],
    { value: (isWarnings && "warnings") || (held ? "chosen" : "all"), onchange: showChoices },
  );
  showChoices();
  return {
    elements: [field("Events to send", mode), choices],
    value() {
      if (mode.value !== "chosen") return mode.value === "all" ? null : warnings;
      const ticked = [...choices.querySelectorAll(":checked")].map(({ value }) => value);
      const chosen = new Set([...ticked, ...others.value.split(/[\s,]+/).filter(Boolean)]);
      if (!chosen.size) throw fieldError("events", "Choose at least one type of event.");
      return chosen.size === held?.length && held.every((name) => chosen.has(name)) ? held : [...chosen];
    },
  };
}

/** Resolves to the endpoint as saved. A new one has its secret. */
export async function webhookForm(webhook) {
  const events = eventPicker(await call("webhooks.eventTypes"), webhook?.events);
  const fields = h(
    "fieldset.stack.loose",
    field(
      "Endpoint URL",
      input("url", {
        type: "url",
        required: true,
        maxlength: 2000,
        value: webhook?.url,
        placeholder: "https://hooks.example.com/events",
      }),
      "Events are posted here as JSON. It must be a public address, and answer within 15 seconds.",
    ),
    field("Description", input("description", { maxlength: 200, value: webhook?.description }), "Optional."),
    events.elements,
    checkbox("includeTestEvents", "Include test events", {
      checked: webhook?.includeTestEvents,
      hint: "The app’s own events that calls with test keys cause.",
    }),
  );
  const read = () => ({
    url: fields.elements.url.value,
    description: fields.elements.description.value,
    events: events.value(),
    includeTestEvents: fields.elements.includeTestEvents.checked,
  });
  const before = webhook && read();
  const save = () =>
    webhook
      ? call("webhooks.update", { id: webhook.id, ...changedFields(before, read()) })
      : call("webhooks.create", read());
  const [title, action] = webhook ? ["Edit endpoint", "Save"] : ["Add an endpoint", "Add endpoint"];
  return formDialog({ title, action, wide: true }, fields, save);
}
