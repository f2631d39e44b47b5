import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { can } from "../lib/session.js";
import { confirmDialog, formDialog } from "../ui/dialog.js";
import { changedFields, field, input } from "../ui/form.js";
import { menu } from "../ui/menu.js";
import { button, card, twoLines } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";
import { keptInHistory, pagedTable, pagesOf } from "../ui/table.js";
import { readSource } from "./reading.js";
import { replaceSource, takeDrops, uploadSources } from "./upload.js";

function sourceForm(options, source, submit) {
  const title = input("title", {
    value: source?.title,
    required: true,
    maxlength: 200,
    dir: "auto",
    placeholder: "Refund policy",
  });
  const text = h("textarea", { name: "text", rows: 10, required: true, dir: "auto", value: source?.text });
  const values = () => ({ title: title.value, text: text.value });
  const before = values();
  return formDialog(
    { ...options, wide: true },
    [field("Title", title), field("Text", text, "Plain text, up to 200,000 characters.")],
    () => submit(changedFields(before, values())),
  );
}

const add = (personaId) =>
  sourceForm({ title: "Add a source", action: "Add source" }, null, (fields) =>
    call("sources.create", { personaId, ...fields }),
  );

const edit = async ({ id }) =>
  sourceForm(
    { title: "Edit source", action: "Save changes", draft: `source ${id}` },
    await call("sources.get", { id }),
    (changes) => call("sources.update", { id, ...changes }),
  );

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
      ["Read", () => readSource({ sourceId: source.id, title: source.title })],
      mayWrite && ["Edit", async () => (await edit(source)) && list.reload()],
      mayWrite && ["Replace from a file…", async () => (await replaceSource(source)) && list.reload()],
      mayWrite && ["Delete…", async () => (await remove(source)) && list.reload(), "danger"],
    ]);
  const list = pagedTable(
    [
      [
        "Title",
        ({ title, characters }) => twoLines(h("bdi", title), counted(characters, "character")),
        "lead",
      ],
      ["", actions, "row-actions"],
    ],
    pagesOf("sources.list", { personaId }),
    () => emptyState("audit", "No sources yet", "The persona answers from the texts that are added here."),
    keptInHistory(),
  );
  const adding = async () => (await add(personaId)) && list.reload();
  const uploading = async (dropped) => (await uploadSources(personaId, dropped)) && list.reload();
  const buttons = mayWrite && [
    button("Upload", uploading, { kind: "plain.small", symbol: "up" }),
    button("Add source", adding, { kind: "plain.small", symbol: "plus" }),
  ];
  const element = card({ title: "Sources", actions: buttons }, list);
  element.classList.add("sources");
  return mayWrite ? takeDrops(element, uploading) : element;
}
