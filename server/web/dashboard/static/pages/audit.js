import { eventCell, timeCell } from "../audit/details.js";
import { auditFilters, detailOf } from "../audit/filters.js";
import { actorKind, kindOfId } from "../audit/wording.js";
import { call, callAll } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { downloadCsv } from "../lib/csv.js";
import { h } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { knownMember, memberName } from "../members/names.js";
import { button, muted, pageHeader, twoLines } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";
import { keptInHistory, pagedTable, pagesOf } from "../ui/table.js";
import { toast } from "../ui/toast.js";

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

/** The names of the members and personas that `changes` refer to. The log knows those that are gone, too. */
async function namesIn(changes) {
  const ids = changes
    .filter(([field]) => field === "ownerId" || field === "personaId")
    .flatMap(([, { before, after }]) => [before, after].filter(Boolean));
  const named = async (id) => {
    const found = await call("audit.values", { field: "targetId", search: id }).catch(() => []);
    const name = found.find(({ value }) => value === id)?.name ?? knownMember(id)?.name;
    return [id, name ? memberName({ id, name }) : id];
  };
  return new Map(await Promise.all(ids.map(named)));
}

const party = (id, name) => twoLines(memberName({ id, name }), detailOf(id) && h("code", detailOf(id)));

function columnsOf(filters) {
  const narrowing = (filter, id, name, title) => {
    const onclick = (event) => {
      if (event.ctrlKey || event.metaKey || event.shiftKey) return;
      event.preventDefault();
      filters.showOnly(filter, id, name);
    };
    return id
      ? h("a", { href: `#/audit?${new URLSearchParams({ [filter]: id })}`, title, onclick }, name)
      : name;
  };
  const target = ({ targetId: id, targetName: name }) =>
    h(
      "div",
      keeps("apiKeys") && id.startsWith("key_")
        ? h("a", { href: `#/keys/${id}` }, name)
        : narrowing("target", id, memberName({ id, name }), "Show what happened to it"),
      h("div.muted.small", kindOfId(id)),
    );
  const actor = ({ actor: who }) =>
    h(
      "div",
      narrowing("actor", who.id, memberName(who), "Show what they did"),
      h("div.muted.small", actorKind(who)),
    );
  return [
    ["Event", eventCell({ party, namesIn }), "lead"],
    ["About", target, "text"],
    ["By", actor, "text"],
    ["Address", ({ ip }) => (ip ? h("code", ip) : muted("–"))],
    ["Time", timeCell],
  ];
}

export function auditPage() {
  const filters = auditFilters(() => list.restart());
  const fetchPage = async (cursor) =>
    (await Promise.all([pagesOf("audit.list", filters.params())(cursor), filters.load()]))[0];
  const list = pagedTable(
    columnsOf(filters),
    fetchPage,
    () => emptyState("audit", "No events match", "Try another event, or a longer time."),
    keptInHistory(),
  );
  const exportAll = async () => {
    const events = await callAll("audit.list", filters.params());
    const rows = events.map((event) => Object.values(CSV_COLUMNS).map((cell) => cell(event)));
    downloadCsv(`audit-${new Date().toISOString().slice(0, 10)}.csv`, [Object.keys(CSV_COLUMNS), ...rows]);
    toast(`Exported ${counted(events.length, "event")}`);
  };
  const zone = new Intl.DateTimeFormat().resolvedOptions().timeZone.replaceAll("_", " ");
  return [
    pageHeader(
      "Audit log",
      `Who changed what, and which keys were refused. Times are in your time zone, ${zone}.`,
      button("Export CSV", exportAll, { symbol: "download" }),
    ),
    h("section.card", filters.element, list),
  ];
}
