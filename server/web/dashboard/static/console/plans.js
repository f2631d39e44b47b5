import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { confirmDialog } from "../ui/dialog.js";
import { menu } from "../ui/menu.js";
import { badge, button, muted, pageHeader } from "../ui/parts.js";
import { emptyState, loaded } from "../ui/states.js";
import { table } from "../ui/table.js";
import { toast } from "../ui/toast.js";
import { limitFacts } from "./limits.js";
import { planForm } from "./plan-form.js";
import { may } from "./staff.js";

const name = ({ id, isDefault }) =>
  h(
    "div.inline.strong",
    may("orgs.list")
      ? h("a", { href: `#/organizations?plan=${id}`, title: "Show its organizations" }, id)
      : id,
    isDefault && badge("Default"),
  );

function summary({ limits }) {
  const lines = limitFacts(limits).map(([label, text]) => h("div", muted(`${label}: `), text));
  return lines.length ? h("div", lines) : muted("None");
}

export function plansPage() {
  const edit = async (plan) => {
    if (!(await planForm(plan))) return;
    toast("Plan saved");
    await view.reload();
  };
  const remove = async ({ id }) => {
    const text = `“${id}” can be deleted only if no organization is on it.`;
    if (!(await confirmDialog("Delete this plan?", text, "Delete plan", () => call("plans.delete", { id }))))
      return;
    toast("Plan deleted");
    await view.reload();
  };
  const actions = (plan) =>
    menu(`Actions for ${plan.id}`, [
      may("plans.set") && ["Edit…", () => edit(plan)],
      may("plans.delete") && ["Delete…", () => remove(plan), "danger"],
    ]);
  const columns = [
    ["Plan", name, "lead"],
    ["Limits", summary, "text"],
    ["", actions, "row-actions"],
  ];
  const view = loaded(
    () => call("plans.list"),
    (plans) =>
      plans.length
        ? table(columns, plans)
        : emptyState(
            "plans",
            "No plans yet",
            "An organization with no plan has only the limits of its keys.",
          ),
  );
  return [
    pageHeader(
      "Plans",
      "Limits that all of an organization's keys share.",
      may("plans.set") && button("New plan", () => edit(), { kind: "primary", symbol: "plus" }),
    ),
    h("section.card", view),
  ];
}
