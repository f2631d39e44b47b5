// One file in the upload dialog: what the server read from it, before anything is stored.
import { ApiError, Cancelled, call } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { field, input, select } from "../ui/form.js";
import { button, notice, planLink } from "../ui/parts.js";
import { ENCODINGS } from "./encodings.js";

export const MOST_MEGABYTES = 20;
const PREVIEW_CHARACTERS = 600;

const refusal = (message) => new ApiError({ message });

const base64 = (file) =>
  new Promise((resolve, reject) => {
    if (file.size > MOST_MEGABYTES * 1e6)
      throw refusal(`The file is over ${MOST_MEGABYTES} MB, which is the limit. Split it.`);
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split(",")[1] ?? "");
    reader.onerror = () => reject(refusal("The browser could not open this. Choose the file again."));
    reader.readAsDataURL(file);
  });

/**
 * `inTurn(work)` queues a reading. With `replaces`, the text must fit one source, and keeps that one's title.
 * `parts` of the result holds what is still to be stored, and `storeWith(store)` stores it.
 */
export function chosenFile(file, inTurn, { replaces }) {
  const [facts, messages] = [h("span.muted.small"), h("div.file-messages", { role: "status" })];
  const failure = h("div.file-messages", { role: "alert" });
  const title = input("title", { required: true, maxlength: 180, dir: "auto", disabled: true });
  const encoding = select("encoding", [["", "Choose…"], ...ENCODINGS], { onchange: () => read() });
  const [titleField, encodingField] = [field("Title", title), field("Encoding", encoding)];
  const preview = h("p.prose.file-preview", { dir: "auto" });
  const element = h(
    "div.chosen-file",
    { role: "group", "aria-label": file.name },
    h("div.file-name", h("span.strong", { dir: "auto" }, file.name), facts),
    messages,
    failure,
    h("div.field-row", titleField, encodingField),
    preview,
  );
  const chosen = { element, parts: [], storeWith };
  titleField.hidden = encodingField.hidden = true;

  function show({ parts, pages, warnings, encodingGuessed, encoding: readAs }) {
    if (replaces && parts.length > 1)
      throw refusal("This is too long for one source. Upload it as new sources, and delete the old one.");
    const stem = parts.length > 1 ? parts[0].title.replace(/ \S+$/, "") : parts[0].title;
    const characters = parts.reduce((sum, { text }) => sum + text.length, 0);
    const start = parts[0].text.slice(0, PREVIEW_CHARACTERS);
    chosen.parts = parts.map(({ text, title }) => ({ text, suffix: title.slice(stem.length) }));
    title.value ||= stem;
    titleField.hidden = title.disabled = replaces;
    if (encodingGuessed) encodingField.hidden = false;
    encoding.value = readAs ?? "";
    fill(facts, `${pages ? counted(pages, "page") : readAs}, ${counted(characters, "character")}`);
    fill(preview, start, start.length < characters && "…");
    fill(
      messages,
      warnings.map((warning) => notice("warning", warning)),
    );
  }

  function showFailure(error) {
    if (error.data?.cause === "encoding") encodingField.hidden = false;
    const mayPass = error.data?.retryStrategy === "backoff";
    titleField.hidden = title.disabled = true;
    fill(facts, "Will be left out");
    fill(preview);
    const again = mayPass && [" ", button("Try again", read, { kind: "plain.small" })];
    fill(messages, notice("danger", error.message, again));
  }

  /** A part leaves the list once it is stored, so that sending again after a failure repeats none. */
  async function storeWith(store) {
    const { parts } = chosen;
    if (!parts.length) return;
    fill(failure);
    try {
      for (; parts.length; parts.shift()) await store(title.value.trim() + parts[0].suffix, parts[0].text);
    } catch (error) {
      if (!(error instanceof ApiError && element.isConnected)) throw error;
      const text = error.issues[0]?.path[0] === "title" ? `Title: ${error.message}` : error.message;
      fill(failure, notice("danger", text, error.isOfPlan && [" ", planLink()]));
      element.scrollIntoView({ block: "nearest" });
      throw new Cancelled();
    }
    fill(facts, "Added");
    title.disabled = encoding.disabled = true;
  }

  const read = () => {
    fill(failure);
    fill(facts, "Reading…");
    chosen.isReading = true;
    return inTurn(async () => {
      chosen.parts = [];
      try {
        const params = { name: file.name, encoding: encoding.value || null, data: await base64(file) };
        show(await call("sources.readFile", params));
      } catch (error) {
        showFailure(error);
      }
      chosen.isReading = false;
    });
  };
  read();
  return chosen;
}
