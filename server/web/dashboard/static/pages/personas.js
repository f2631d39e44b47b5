import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { timeAgo } from "../lib/format.js";
import { can } from "../lib/session.js";
import { personaForm } from "../personas/form.js";
import { button, muted, pageHeader, twoLines } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";
import { keptInHistory, pagedTable, pagesOf } from "../ui/table.js";

const COLUMNS = [
  ["Name", ({ id, name }) => twoLines(h("a", { href: `#/personas/${id}` }, name), h("code", id)), "lead"],
  [
    "Instructions",
    ({ instructions }) => (instructions ? h("div.clamped", instructions) : muted("None")),
    "text",
  ],
  ["Created", ({ createdAt }) => timeAgo(createdAt)],
];

async function create() {
  const persona = await personaForm();
  if (persona) location.hash = `#/personas/${persona.id}`;
}

export const personasPage = () => [
  pageHeader(
    "Personas",
    `Assistants that ${keeps("sources") ? "answer from your own texts" : "follow your instructions"}. These are the live ones.`,
    can("personas:write") && button("Create persona", create, { kind: "primary", symbol: "plus" }),
  ),
  h(
    "section.card",
    pagedTable(
      COLUMNS,
      pagesOf("persona.list"),
      () =>
        emptyState(
          "personas",
          "No personas yet",
          `A persona has instructions${keeps("sources") ? " and sources" : ""}${keeps("chat") ? ", and keys can chat with it" : ""}.`,
        ),
      keptInHistory(),
    ),
  ),
];
