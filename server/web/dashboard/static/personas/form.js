import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { formDialog } from "../ui/dialog.js";
import { changedFields, field, input } from "../ui/form.js";

/** Creates a persona, or edits one. Resolves to it, or to undefined. */
export function personaForm(persona) {
  const name = input("name", {
    value: persona?.name,
    required: true,
    maxlength: 200,
    placeholder: "Support",
  });
  const instructions = h("textarea", { name: "instructions", rows: 6, value: persona?.instructions });
  const read = () => ({ name: name.value, instructions: instructions.value || null });
  const before = read();
  return formDialog(
    {
      title: persona ? "Edit persona" : "Create a persona",
      action: persona ? "Save changes" : "Create persona",
      wide: true,
      draft: `persona ${persona?.id ?? "new"}`,
    },
    [
      field("Name", name),
      field("Instructions", instructions, "How it should answer, where the server has a language model."),
    ],
    () =>
      persona
        ? call("persona.update", { id: persona.id, ...changedFields(before, read()) })
        : call("persona.create", read()),
  );
}
