import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { can } from "../lib/session.js";
import { confirmDialog, formDialog, openDialog } from "../ui/dialog.js";
import { field, input } from "../ui/form.js";
import { menu } from "../ui/menu.js";
import { button, card, twoLines } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";
import { pagedTable, pagesOf } from "../ui/table.js";

const add = (personaId) =>
  formDialog(
    { title: "Add a source", action: "Add source", wide: true },
    [
      field("Title", input("title", { required: true, maxlength: 200, placeholder: "Refund policy" })),
      field(
        "Text",
        h("textarea", { name: "text", rows: 10, required: true }),
        "Plain text, up to 200,000 characters.",
      ),
    ],
    ({ title, text }) => call("sources.create", { personaId, title: title.value, text: text.value }),
  );

async function read({ id }) {
  const { title, text } = await call("sources.get", { id });
  await openDialog({ title, wide: true }, () => h("div.fields", { tabindex: 0 }, h("p.prose", text)));
}

const remove = ({ id, title }) =>
  confirmDialog(
    "Delete this source?",
    `The persona will no longer answer from “${title}”.`,
    "Delete source",
    () => call("sources.delete", { id }),
  );

export function sourcesCard(personaId) {
  const mayWrite = can("sources:write");
  const actions = (source) =>
    menu(`Actions for ${source.title}`, [
      ["Read", () => read(source)],
      mayWrite && ["Delete…", async () => (await remove(source)) && list.reload(), "danger"],
    ]);
  const list = pagedTable(
    [
      ["Title", ({ title, characters }) => twoLines(title, counted(characters, "character")), "lead"],
      ["", actions, "row-actions"],
    ],
    pagesOf("sources.list", { personaId }),
    () => emptyState("audit", "No sources yet", "The persona answers from the texts that are added here."),
  );
  const adding = async () => (await add(personaId)) && list.reload();
  return card(
    {
      title: "Sources",
      actions: mayWrite && button("Add source", adding, { kind: "plain.small", symbol: "plus" }),
    },
    list,
  );
}
