// One organization: a header with its actions, and a tab for each thing that the session may see of it.
import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { bytes, dateTime } from "../lib/format.js";
import { balance } from "../limits/meters.js";
import { statementCard } from "../limits/statement.js";
import { backLink, card, copyable, facts, muted, notice, pageHeader } from "../ui/parts.js";
import { loaded } from "../ui/states.js";
import { usageReport } from "../ui/usage-report.js";
import { actionsOn } from "./actions.js";
import { eventList } from "./audit.js";
import { creditHistory } from "./credits.js";
import { jobList } from "./jobs.js";
import { limitFacts } from "./limits.js";
import { stateBadge } from "./organizations.js";
import { may } from "./staff.js";

function details(organization) {
  const { id, externalId, plan, credits, storedBytes, billingAnchor, createdAt, metadata } = organization;
  const limits = limitFacts(organization.limits, organization.overridden);
  return h(
    "div.columns.even",
    card(
      { title: "Details" },
      facts([
        ["State", stateBadge(organization)],
        ["Plan", plan ? h("span.strong", plan) : muted("None")],
        ["Credits", credits ? balance(credits) : "0"],
        ["Stored", bytes(storedBytes)],
        ["Months count from", billingAnchor ? dateTime(billingAnchor) : "The 1st, in UTC"],
        ["Created", dateTime(createdAt)],
        ["Id", copyable("id", id)],
        externalId && ["External id", copyable("external id", externalId)],
        Object.keys(metadata).length > 0 && ["Metadata", h("code", JSON.stringify(metadata))],
      ]),
    ),
    card({ title: "Limits" }, limits.length ? facts(limits) : h("p.card-body.muted", "None.")),
  );
}

// Each is [path, label, the procedure that it calls, its content for an organization].
const TABS = [
  ["", "Overview", "orgs.get", details],
  ["usage", "Usage and errors", "usage.summary", ({ id }) => usageReport("Calls", { organizationId: id })],
  [
    "statements",
    "Statements",
    "statements.get",
    ({ id }) => statementCard((at) => call("statements.get", { organizationId: id, at })),
  ],
  ["credits", "Credits", "credits.list", creditHistory],
  ["jobs", "Jobs", "jobs.list", ({ id }) => jobList(id)],
  ["audit", "Audit log", "audit.list", ({ id }) => eventList(id)],
];

export function organizationPage({ id, tab = "" }) {
  const tabs = TABS.filter(([, , procedure]) => may(procedure));
  const [, , , content] = tabs.find(([path]) => path === tab) ?? [];
  if (!content) return null;
  const link = ([path, label]) =>
    h("a", { href: `#/organizations/${id}/${path}`, "aria-current": path === tab && "page" }, label);
  const view = loaded(
    () => call("orgs.get", { id }),
    (organization) => [
      pageHeader(organization.name, organization.externalId ?? id, actionsOn(organization, view.reload)),
      organization.suspended &&
        notice("danger", "This organization is suspended, so all of its calls are refused."),
      h("nav.tabs", { "aria-label": "Organization" }, tabs.map(link)),
      content(organization),
    ],
  );
  return [backLink("#/organizations", "Organizations"), view];
}
