import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { formDialog } from "../ui/dialog.js";
import { field, input } from "../ui/form.js";

/** Creates a persona, or edits one. Resolves to it, or to undefined. */
export const personaForm = (persona) =>
  formDialog(
    {
      title: persona ? "Edit persona" : "Create a persona",
      action: persona ? "Save changes" : "Create persona",
      wide: true,
      draft: `persona ${persona?.id ?? "new"}`,
    },
    [
      field(
        "Name",
        input("name", { value: persona?.name, required: true, maxlength: 200, placeholder: "Support" }),
      ),
      field(
        "Instructions",
        h("textarea", { name: "instructions", rows: 6, value: persona?.instructions }),
        "How it should answer, where the server has a language model.",
      ),
    ],
    ({ name, instructions }) =>
      call(persona ? "persona.update" : "persona.create", {
        id: persona?.id,
        name: name.value,
        instructions: instructions.value || null,
      }),
  );
