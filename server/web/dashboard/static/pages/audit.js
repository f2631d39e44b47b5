import { callAll } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { downloadCsv } from "../lib/csv.js";
import { h } from "../lib/dom.js";
import { counted, dateTime } from "../lib/format.js";
import { openDialog } from "../ui/dialog.js";
import { changedFields, field, input, select } from "../ui/form.js";
import { button, facts, muted, pageHeader, twoLines } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";
import { pagedTable, pagesOf, table } from "../ui/table.js";
import { toast } from "../ui/toast.js";

const ACTIONS = {
  "key.created": "Key created",
  "key.updated": "Key changed",
  "key.rotated": "Key rotated",
  "key.rotationFinished": "Rotation finished",
  "key.limitsReset": "Allowance refilled",
  "key.imported": "Key imported",
  "key.revoked": "Key revoked",
  "key.refused": "Calls refused",
  "member.created": "Member added",
  "member.updated": "Member changed",
  "member.removed": "Member removed",
  "member.invited": "Sign-in link issued",
  "member.inviteAccepted": "Sign-in link used",
  "member.portalLinkIssued": "Portal link issued",
  "member.portalLinkUsed": "Signed in by portal link",
  "member.signedIn": "Signed in",
  "member.passwordChanged": "Password changed",
  "member.totpAdded": "Authenticator added",
  "member.totpRemoved": "Authenticator removed",
  "member.passkeyAdded": "Passkey added",
  "member.passkeyRemoved": "Passkey removed",
  "member.secondFactorEnabled": "Two-factor turned on",
  "member.secondFactorDisabled": "Two-factor turned off",
  "member.recoveryCodeUsed": "Recovery code used",
  "member.recoveryCodesReplaced": "Recovery codes replaced",
  "organization.created": "Organization created",
  "organization.updated": "Settings changed",
  "organization.suspended": "Organization suspended",
  "organization.resumed": "Organization resumed",
  "organization.planChanged": "Plan changed",
  "credits.granted": "Credits added",
};
const ACTORS = { key: "API key", session: "Dashboard", operator: "Command line" };
const actorKind = ({ type, id }) => (type === "operator" && id ? "Operator key" : ACTORS[type]);
const CSV_COLUMNS = {
  time: (event) => event.at,
  action: (event) => event.action,
  actorType: (event) => event.actor.type,
  actorId: (event) => event.actor.id,
  actorName: (event) => event.actor.name,
  targetId: (event) => event.targetId,
  targetName: (event) => event.targetName,
  environment: (event) => event.environment,
  reason: (event) => event.reason,
  count: (event) => event.count,
  ip: (event) => event.ip,
  requestId: (event) => event.requestId,
  changes: (event) => JSON.stringify(event.changes),
};

const titleOf = (event) => ACTIONS[event.action] ?? event.action;

/** [field, change] for each changed field. Of a plan's limits, only those that differ are listed. */
function changesOf({ action, changes }) {
  if (action !== "organization.planChanged" || !changes.limits) return Object.entries(changes);
  const { limits, ...others } = changes;
  const differing = Object.entries(changedFields(limits.before, limits.after));
  return [
    ...Object.entries(others),
    ...differing.map(([name, after]) => [name, { before: limits.before[name] ?? null, after }]),
  ];
}

function planSummary(event) {
  const { plan } = event.changes;
  if (plan) return `From ${plan.before ?? "no plan"} to ${plan.after ?? "no plan"}`;
  return changesOf(event)
    .map(([name]) => name)
    .filter((name) => name !== "overridden")
    .join(", ");
}

const roleSummary = ({ changes }) => `As ${changes.role.after}`;
const SUMMARIES = {
  "organization.planChanged": planSummary,
  "credits.granted": ({ changes: { creditsGranted } }) =>
    counted(creditsGranted.after - creditsGranted.before, "credit"),
  "member.portalLinkIssued": roleSummary,
  "member.portalLinkUsed": roleSummary,
};

function summaryOf(event) {
  const { action, reason, count, changes } = event;
  if (SUMMARIES[action]) return SUMMARIES[action](event);
  if (reason) return `${counted(count, "call")} · ${reason}`;
  return action.endsWith(".updated") ? Object.keys(changes).join(", ") : null;
}

function showEvent(event) {
  const value = (side) => (change) =>
    change[1][side] === null ? muted("–") : h("code", JSON.stringify(change[1][side]));
  const columns = [
    ["Field", ([name]) => h("span.unbroken", name), "lead"],
    ["Before", value("before"), "text"],
    ["After", value("after"), "text"],
  ];
  const changes = changesOf(event);
  return openDialog({ title: titleOf(event), description: dateTime(event.at), wide: true }, () =>
    h(
      "div.fields.flush",
      facts([
        ["About", twoLines(event.targetName, h("code", event.targetId))],
        ["By", twoLines(event.actor.name, h("code", event.actor.id))],
        event.reason && ["Refused", summaryOf(event)],
        event.ip && ["Address", h("code", event.ip)],
        event.requestId && ["Request", h("code", event.requestId)],
      ]),
      changes.length > 0 && table(columns, changes),
    ),
  );
}

const actorLink = ({ id, name }) =>
  id ? h("a", { href: `#/audit?actor=${id}`, title: "Show what they did" }, name) : name;

const COLUMNS = [
  [
    "Event",
    (event) =>
      twoLines(
        h("button.link", { type: "button", onclick: () => showEvent(event) }, titleOf(event)),
        summaryOf(event),
      ),
    "lead",
  ],
  [
    "About",
    ({ targetId, targetName }) =>
      keeps("apiKeys") && targetId.startsWith("key_")
        ? h("a", { href: `#/keys/${targetId}` }, targetName)
        : targetName,
    "text",
  ],
  ["By", ({ actor }) => h("div", actorLink(actor), h("div.muted.small", actorKind(actor))), "text"],
  ["Address", ({ ip }) => (ip ? h("code", ip) : muted("–"))],
  ["Time", ({ at }) => h("time", { datetime: at, title: at }, dateTime(at))],
];

/** Local midnight at the start of the day that is `later` days after a date input's. */
function midnight({ value }, later) {
  if (!value) return null;
  const moment = new Date(`${value}T00:00`);
  moment.setDate(moment.getDate() + later);
  // While a year is being typed, it passes through the first millennium.
  return moment.getFullYear() > 1970 ? moment : null;
}

export function auditPage({ query }) {
  const action = select("action", [["", "All events"], ...Object.entries(ACTIONS)]);
  const target = input("target", {
    value: query.get("target"),
    placeholder: "Any id",
    maxlength: 200,
  });
  const actor = input("actor", {
    value: query.get("actor"),
    placeholder: "Any id",
    maxlength: 200,
  });
  const [since, until] = ["since", "until"].map((name) => input(name, { type: "date", max: "9998-12-31" }));
  const filters = () => ({
    action: action.value || null,
    targetId: target.value.trim() || null,
    actorId: actor.value.trim() || null,
    since: midnight(since, 0),
    until: midnight(until, 1),
  });
  const list = pagedTable(
    COLUMNS,
    (cursor) => pagesOf("audit.list", filters())(cursor),
    () => emptyState("audit", "No events match", "Try another event, or a longer time."),
  );
  const exportAll = async () => {
    const events = await callAll("audit.list", filters());
    const rows = events.map((event) => Object.values(CSV_COLUMNS).map((cell) => cell(event)));
    downloadCsv(`audit-${new Date().toISOString().slice(0, 10)}.csv`, [Object.keys(CSV_COLUMNS), ...rows]);
    toast(`Exported ${counted(events.length, "event")}`);
  };
  return [
    pageHeader(
      "Audit log",
      "Who changed what, and which keys were refused.",
      button("Export CSV", exportAll, { symbol: "download" }),
    ),
    h(
      "section.card",
      h(
        "div.toolbar.labelled",
        { onchange: list.restart },
        field("Event", action),
        field("About", target),
        field("By", actor),
        field("From", since),
        field("To", until),
      ),
      list,
    ),
  ];
}
