import { call } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { enter, refreshAllowance } from "../lib/session.js";
import { changedFields, checkbox, countInput, field, form, input, row, submitButton } from "../ui/form.js";
import { card, copyable, pageHeader } from "../ui/parts.js";
import { loaded } from "../ui/states.js";
import { toast } from "../ui/toast.js";

const CAPS = {
  maxKeys: "Keys in total",
  maxKeysPerOwner: "Keys for each member",
  ...(keeps("persona") && { maxKeysPerPersona: "Keys for each persona" }),
};
const SWITCHES = {
  ...(keeps("apiKeys") && {
    keysMayManageKeys: [
      "Keys may manage keys",
      "Turn it off, and keys are listed, made and changed only by someone signed in here.",
    ],
  }),
  requireOrganizationHeader: [
    "Calls must name the organization",
    "Each call sends the organization's id beside its key. Turn it off, and the key alone is enough.",
  ],
  revealAuthReasons: [
    "Say why a key is refused",
    "Turn it off, and revoked, disabled and expired keys all read as invalid.",
  ],
};

function valueIn({ type, checked, value }) {
  if (type === "checkbox") return checked;
  if (type === "number") return value === "" ? null : Number(value);
  return value;
}

/** A hint for a setting that the plan also caps. `own` is null for no limit. */
function planHint(own, ofPlan, noun) {
  if (ofPlan === null) return null;
  const most = counted(ofPlan, noun);
  return own === null || ofPlan < own
    ? `Your plan allows only ${most}, so that is the limit.`
    : `Your plan allows up to ${most}.`;
}

function settingsForm([organization, { limits }]) {
  const save = async (controls) => {
    const values = Object.fromEntries(
      [...controls].filter(({ name }) => name).map((each) => [each.name, valueIn(each)]),
    );
    await call("organization.update", changedFields(organization, values));
    toast("Settings saved");
    await enter(await call("session.me"));
  };
  const section = (title, description, ...fields) =>
    card({ title, description }, h("div.card-body.stack.loose", fields));
  const prefix = input("keyPrefix", {
    value: organization.keyPrefix,
    required: true,
    pattern: "[A-Za-z][A-Za-z0-9]{0,15}",
  });
  const messages = countInput("monthlyMessageLimit", organization.monthlyMessageLimit, {
    min: 0,
    placeholder: "No limit",
  });
  const sections = [
    section(
      "Organization",
      null,
      row(
        field("Name", input("name", { value: organization.name, required: true, maxlength: 200 })),
        keeps("apiKeys") &&
          field("Key prefix", prefix, "New keys start with it. Up to 16 letters and digits."),
      ),
      h("div.field", h("h3", "Organization id"), copyable("organization id", organization.id)),
    ),
    (keeps("apiKeys") || keeps("chat")) &&
      section(
        "Limits",
        keeps("apiKeys") && "Revoked and expired keys do not count.",
        keeps("apiKeys") &&
          row(
            Object.entries(CAPS).map(([name, label]) =>
              field(
                label,
                countInput(name, organization[name], { required: true, max: 1e7 }),
                name === "maxKeys" && planHint(organization.maxKeys, limits.maxKeys, "key"),
              ),
            ),
          ),
        keeps("chat") &&
          field(
            "Chat messages a month",
            messages,
            planHint(organization.monthlyMessageLimit, limits.monthlyMessageLimit, "message"),
          ),
      ),
    section(
      "Security",
      null,
      Object.entries(SWITCHES).map(([name, [label, hint]]) =>
        checkbox(name, label, { hint, checked: organization[name] }),
      ),
    ),
  ];
  return h("div.page-form", form(save, sections, submitButton("Save changes")));
}

export const settingsPage = () => [
  pageHeader("Settings", "They apply to the whole organization, from the next call."),
  loaded(() => Promise.all([call("organization.get"), refreshAllowance()]), settingsForm),
];
