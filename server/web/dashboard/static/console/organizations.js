// Finding an organization.
import { call } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { bytes, date } from "../lib/format.js";
import { readQuery, writeQuery } from "../lib/query.js";
import { input, select } from "../ui/form.js";
import { icon } from "../ui/icons.js";
import { badge, muted, pageHeader, twoLines } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";
import { keptInHistory, pagedTable, pagesOf } from "../ui/table.js";
import { attempt } from "../ui/toast.js";
import { organizationLink } from "./links.js";
import { may } from "./staff.js";

export const stateBadge = ({ suspended }) =>
  suspended ? badge("Suspended", "danger") : badge("Active", "good");

export const nameCell = ({ id, name, externalId }) =>
  twoLines(organizationLink(id, name), h("code", externalId ?? id));

const COLUMNS = [
  ["Name", nameCell, "lead"],
  ["State", stateBadge],
  ["Plan", ({ plan }) => plan ?? muted("None")],
  ["Stored", ({ storedBytes }) => bytes(storedBytes)],
  ["Created", ({ createdAt }) => date(createdAt)],
];

function planFilter(chosen, onchange) {
  const element = select("plan", [], { "aria-label": "Plan", onchange });
  const offer = (ids, value) => {
    const options = [...new Set([...ids, value].filter(Boolean))].map((id) => h("option", id));
    fill(element, h("option", { value: "" }, "Any plan"), options).value = value;
  };
  offer([], chosen);
  attempt(async () =>
    offer(
      (await call("plans.list")).map(({ id }) => id),
      element.value,
    ),
  );
  return element;
}

export function organizationsPage() {
  const query = readQuery();
  let typing;
  const params = () => ({ search: search.value.trim() || null, plan: plan?.value || null });
  const changed = () => {
    if (!search.isConnected) return;
    writeQuery(params());
    list.restart();
  };
  const search = input("search", {
    type: "search",
    value: query.get("search") ?? "",
    maxlength: 200,
    placeholder: "Name, id or external id",
    "aria-label": "Search organizations",
    oninput: () => {
      clearTimeout(typing);
      typing = setTimeout(changed, 200);
    },
  });
  const plan = may("plans.list") ? planFilter(query.get("plan") ?? "", changed) : null;
  const list = pagedTable(
    COLUMNS,
    (cursor) => pagesOf("orgs.list", params())(cursor),
    () => emptyState("organizations", "No organization matches", "Try a part of its name, or of an id."),
    keptInHistory(),
  );
  return [
    pageHeader("Organizations", "Your customers, oldest first."),
    h("section.card", h("div.toolbar", h("div.search", icon("search"), search), plan), list),
  ];
}
