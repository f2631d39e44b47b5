// What staff can do to an organization.
import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { confirmDialog, formDialog } from "../ui/dialog.js";
import { field, reference } from "../ui/form.js";
import { menu } from "../ui/menu.js";
import { button, notice } from "../ui/parts.js";
import { toast } from "../ui/toast.js";
import { grantCredits, takeBackCredits } from "./credits.js";
import { may } from "./staff.js";

// Each action resolves to what to say, or to nothing if the user backed out.

async function changePlan({ id, name, plan, overridden }) {
  const plans = (await call("plans.list")).map((each) => ({ id: each.id, name: each.id }));
  const changed = await formDialog(
    { title: "Change the plan", description: name, action: "Change plan" },
    [
      field(
        "Plan",
        reference("plan", "No plan", plans, plan),
        "It holds at once. What was used stays counted.",
      ),
      overridden.length > 0 && notice("warning", "Its own limits stay, and override those of any plan."),
    ],
    (controls) => call("orgs.update", { id, plan: controls.plan.value || null }),
  );
  return changed && `${name} is on ${changed.plan ?? "no plan"}`;
}

const refill = async ({ id, name }) =>
  (await formDialog(
    { title: "Refill the limits?", action: "Refill" },
    h("p", `The windows and the quota of ${name} count from zero again. Its credits and statements stay.`),
    () => call("orgs.resetLimits", { id }),
  )) && "Limits refilled";

const suspend = async ({ id, name }) =>
  (await confirmDialog(
    "Suspend this organization?",
    `Every call of ${name} is refused at once, and its members cannot use the dashboard. Its data stays.`,
    "Suspend",
    () => call("orgs.update", { id, suspended: true }),
  )) && `${name} is suspended`;

const resume = async ({ id, name }) =>
  (await call("orgs.update", { id, suspended: false })) && `${name} is active again`;

/** The buttons that the session may use. `changed` is called after a change. */
export function actionsOn(organization, changed) {
  const entry = (label, action, procedures, tone) => {
    const run = async () => {
      const outcome = await action(organization);
      if (!outcome) return;
      toast(outcome);
      await changed();
    };
    return may(...procedures) && [label, run, tone];
  };
  const usual = [
    entry("Change plan", changePlan, ["orgs.update", "plans.list"]),
    entry("Grant credits", grantCredits, ["credits.grant"]),
  ];
  return [
    usual.filter(Boolean).map(([label, run]) => button(label, run)),
    menu("More actions", [
      entry("Take back credits…", takeBackCredits, ["credits.revoke"]),
      entry("Refill limits…", refill, ["orgs.resetLimits"]),
      organization.suspended
        ? entry("Resume", resume, ["orgs.update"])
        : entry("Suspend…", suspend, ["orgs.update"], "danger"),
    ]),
  ];
}
