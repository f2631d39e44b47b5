import { Cancelled, call } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { enter } from "../lib/session.js";
import { affectedKeys, outlook, preview } from "../policies/affected-keys.js";
import { secondFactorOutlook } from "../policies/second-factor.js";
import { formDialog } from "../ui/dialog.js";
import { changedFields, checkbox, countInput, form, submitButton } from "../ui/form.js";
import { card, pageHeader } from "../ui/parts.js";
import { loaded } from "../ui/states.js";
import { toast } from "../ui/toast.js";

const KEY_POLICIES = {
  maxKeyLifetimeDays: {
    label: "Limit how long a key lives",
    hint: "A key expires this long after it was created. Rotating it does not help: it needs a successor.",
    days: ["Longest lifetime in days", 365],
  },
  maxSecretAgeDays: {
    label: "Require regular rotation",
    hint: "A secret stops working at this age. Rotating the key gives it a new one.",
    days: ["Longest age of a secret in days", 90],
  },
  disableUnusedAfterDays: {
    label: "Disable unused keys",
    hint: "A key is disabled after this long without a call. An admin can enable it again.",
    days: ["Days without a call", 90],
  },
};
const keyPolicies = keeps("apiKeys") ? Object.keys(KEY_POLICIES) : [];

function policyRow(name, saved) {
  const { label, hint, days } = KEY_POLICIES[name];
  const count = countInput(name, saved ?? days[1], { required: true, max: 3650, "aria-label": days[0] });
  const follow = (isOn) => {
    count.disabled = !isOn;
  };
  follow(saved);
  const onchange = ({ target }) => follow(target.checked);
  return h(
    "div.field.policy",
    checkbox(`${name}IsOn`, label, { hint, checked: Boolean(saved), onchange }),
    h("div.inline", count, h("span.muted", "days")),
  );
}

const daysIn = (controls) =>
  Object.fromEntries(
    keyPolicies.map((name) => [name, controls[name].disabled ? null : controls[name].valueAsNumber]),
  );

/** Shows what the changes would do, and runs `update` if the admin agrees. Turning a policy off needs no review. */
async function review(days, signIn, update) {
  const [keys, people] = await Promise.all([
    Object.values(days).some(Boolean) && preview(days),
    signIn.requireSecondFactor && secondFactorOutlook(),
  ]);
  if (!keys && !people) return update();
  const agreed = await formDialog(
    {
      title: "Apply these policies?",
      description:
        keys &&
        "A new or shorter limit ends no existing key in under 7 days. It also binds disabled and blocked keys, which are not listed.",
      action: "Apply policies",
      wide: Boolean(keys),
    },
    [people, keys && outlook(keys), keys.total > 0 && h("div.framed", affectedKeys(days, keys))],
    update,
  );
  if (!agreed) throw new Cancelled();
}

function policiesForm(organization) {
  const save = async (controls) => {
    const days = changedFields(organization, daysIn(controls));
    const signIn = changedFields(organization, { requireSecondFactor: controls.requireSecondFactor.checked });
    await review(days, signIn, () => call("organization.update", { ...days, ...signIn }));
    toast("Policies saved");
    await enter(await call("session.me"));
  };
  const sections = [
    keeps("apiKeys") &&
      card(
        { title: "Keys", description: "Before one takes effect, you see which keys it will stop, and when." },
        keyPolicies.map((name) => policyRow(name, organization[name])),
      ),
    card(
      { title: "Signing in" },
      h(
        "div.field.policy",
        checkbox("requireSecondFactor", "Require a second factor", {
          hint: "Besides the password, everyone needs an authenticator code or a passkey. Those who have neither must set one up before they can go on.",
          checked: organization.requireSecondFactor,
        }),
      ),
    ),
  ];
  return h("div.page-form", form(save, sections, submitButton("Save changes")));
}

const comingUp = () =>
  card(
    { title: "Coming up", description: "What the saved policies will do, the soonest first." },
    loaded(
      () => preview({}),
      (first) => [h("div.card-body.stack", outlook(first)), affectedKeys({}, first, { linked: true })],
    ),
  );

export const policiesPage = () => [
  pageHeader("Policies", "Rules that hold for the whole organization."),
  loaded(
    () => call("organization.get"),
    (organization) => [
      policiesForm(organization),
      keyPolicies.some((name) => organization[name]) && comingUp(),
    ],
  ),
];
