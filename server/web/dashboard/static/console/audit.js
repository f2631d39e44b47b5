// The audit log, of one organization or of all.
import { actionLabel, actorKind, summaryOf } from "../audit/wording.js";
import { h } from "../lib/dom.js";
import { dateTime } from "../lib/format.js";
import { showEvent } from "../pages/audit.js";
import { pageHeader, twoLines } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";
import { pagedTable, pagesOf } from "../ui/table.js";
import { organizationLink } from "./links.js";

const title = (event) =>
  twoLines(
    h("button.link", { type: "button", onclick: () => showEvent(event) }, actionLabel(event.action)),
    summaryOf(event),
  );

export function eventList(organizationId) {
  const columns = [
    ["Event", title, "lead"],
    ["About", ({ targetName }) => targetName, "text"],
    !organizationId && ["Organization", (event) => organizationLink(event.organizationId)],
    [
      "By",
      ({ actor, operatorKeyName }) =>
        h("div", operatorKeyName ?? actor.name, h("div.muted.small", actorKind(actor))),
      "text",
    ],
    ["Time", ({ at }) => h("time", { datetime: at, title: at }, dateTime(at))],
  ];
  const list = pagedTable(columns.filter(Boolean), pagesOf("audit.list", { organizationId }), () =>
    emptyState("audit", "No events"),
  );
  return h("section.card", list);
}

export const auditPage = () => [
  pageHeader("Audit log", "The changes of every organization, and your own. Times are in your time zone."),
  eventList(),
];
