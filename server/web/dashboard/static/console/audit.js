// The audit log, of one organization or of all.
import { eventCell, timeCell } from "../audit/details.js";
import { actorKind } from "../audit/wording.js";
import { h } from "../lib/dom.js";
import { pageHeader, twoLines } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";
import { keptInHistory, pagedTable, pagesOf } from "../ui/table.js";
import { organizationLink } from "./links.js";

const naming = { party: (id, name) => twoLines(name, id && h("code", id)), namesIn: () => new Map() };

export function eventList(organizationId) {
  const columns = [
    ["Event", eventCell(naming), "lead"],
    ["About", ({ targetName }) => targetName, "text"],
    !organizationId && ["Organization", (event) => organizationLink(event.organizationId)],
    [
      "By",
      ({ actor, operatorKeyName }) =>
        h("div", operatorKeyName ?? actor.name, h("div.muted.small", actorKind(actor))),
      "text",
    ],
    ["Time", timeCell],
  ];
  const list = pagedTable(
    columns.filter(Boolean),
    pagesOf("audit.list", { organizationId }),
    () => emptyState("audit", "No events"),
    keptInHistory(),
  );
  return h("section.card", list);
}

export const auditPage = () => [
  pageHeader("Audit log", "The changes of every organization, and your own. Times are in your time zone."),
  eventList(),
];
