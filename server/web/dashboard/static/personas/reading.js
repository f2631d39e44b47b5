// Showing a source, with the passage that an answer cited.
import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { openDialog } from "../ui/dialog.js";
import { notice } from "../ui/parts.js";

/** Someone's text, each paragraph in its own writing direction. */
export const prose = (...text) => h("p.prose", { dir: "auto" }, text);

function find(text, passage) {
  const words = passage.trim().split(/\s+/);
  return new RegExp(words.map((word) => word.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&")).join("\\s*")).exec(text);
}

function marked(text, passage) {
  const found = passage && find(text, passage);
  if (found)
    return prose(text.slice(0, found.index), h("mark", found[0]), text.slice(found.index + found[0].length));
  return [passage && notice("info", "This source has changed, and no longer has that passage."), prose(text)];
}

const deleted = (passage) => [
  notice("info", "This source has been deleted.", passage && " This is what the answer quoted from it."),
  passage && prose(passage),
];

/** Opens the source of a citation. All but `sourceId` may be left out. */
export async function readSource({ sourceId, title = "Source", text: passage }) {
  const source = await call("sources.get", { id: sourceId }).catch((error) => {
    if (error.reason !== "NOT_FOUND") throw error;
  });
  const content = source ? marked(source.text, passage) : deleted(passage);
  const body = h("div.fields.source-text", { tabindex: 0 }, content);
  const closed = openDialog({ title: source?.title ?? title, wide: true }, () => body);
  const mark = body.querySelector("mark");
  if (mark) body.scrollTop = mark.getBoundingClientRect().top - body.getBoundingClientRect().top - 60;
  await closed;
}
