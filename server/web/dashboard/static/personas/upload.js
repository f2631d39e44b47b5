// Uploading files as sources, or in place of a source's text.
import { Cancelled, call } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { formDialog } from "../ui/dialog.js";
import { field, fieldError, input } from "../ui/form.js";
import { toast } from "../ui/toast.js";
import { chosenFile, MOST_MEGABYTES } from "./chosen-file.js";

/** Calls `onFiles` with the files that are dropped on `element`. */
export function takeDrops(element, onFiles) {
  const hasFiles = (event) => event.dataTransfer.types.includes("Files");
  element.addEventListener("dragover", (event) => hasFiles(event) && event.preventDefault());
  element.addEventListener("drop", (event) => {
    if (!hasFiles(event)) return;
    event.preventDefault();
    onFiles([...event.dataTransfer.files]);
  });
  return element;
}

/** `store(title, text)` is called for each part of each file that could be read. */
function filesDialog({ replaces, dropped = [], ...options }, store) {
  const list = h("div.chosen-files");
  let chosen = [];
  let readings = Promise.resolve();
  const choose = (files) => {
    const isStillChosen = () => chosen === own && list.isConnected;
    // One at a time, as the server would take them, and none that nobody waits for any more.
    const inTurn = (work) => {
      readings = readings.then(() => isStillChosen() && work());
      return readings;
    };
    const own = files.map((file) => chosenFile(file, inTurn, { replaces }));
    chosen = own;
    fill(
      list,
      own.map(({ element }) => element),
    );
  };
  const picker = input("files", {
    type: "file",
    multiple: !replaces,
    onchange: () => choose([...picker.files]),
  });
  const submit = async () => {
    const unread = chosen.some(({ isReading }) => isReading);
    await readings;
    if (!list.isConnected) throw new Cancelled();
    if (!chosen.some(({ parts }) => parts.length))
      throw fieldError("files", "Choose a file that can be read.");
    // A warning or a refusal that came after the click has not been seen yet.
    if (unread && list.querySelector(".notice"))
      throw fieldError("files", "Check the notes below, then send.");
    for (const { storeWith } of chosen) await storeWith(store);
    return true;
  };
  const hint = `Text, Markdown or PDF, up to ${MOST_MEGABYTES} MB. The text is kept, and the file is not.`;
  const fields = [field(replaces ? "File" : "Files", picker, hint), list];
  const closed = formDialog({ ...options, wide: true, draft: false }, fields, submit);
  const pick = (files) => {
    const transfer = new DataTransfer();
    for (const file of files.slice(0, replaces ? 1 : undefined)) transfer.items.add(file);
    picker.files = transfer.files;
    choose([...picker.files]);
  };
  takeDrops(list.closest("dialog"), pick);
  pick(dropped);
  return closed;
}

export async function uploadSources(personaId, dropped) {
  let added = 0;
  await filesDialog(
    { title: "Upload files", action: "Add sources", replaces: false, dropped },
    (title, text) => call("sources.create", { personaId, title, text }).then(() => added++),
  );
  if (added) toast(`${counted(added, "source")} added`);
  return added;
}

export const replaceSource = ({ id, title }) =>
  filesDialog(
    {
      title: "Replace the text",
      description: `“${title}” keeps its title, and gets the text of the file.`,
      action: "Replace text",
      replaces: true,
    },
    (_, text) => call("sources.update", { id, text }),
  );
