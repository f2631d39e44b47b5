import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { can } from "../lib/session.js";
import { chatCard } from "../personas/chat.js";
import { personaForm } from "../personas/form.js";
import { sourcesCard } from "../personas/sources.js";
import { confirmDialog } from "../ui/dialog.js";
import { menu } from "../ui/menu.js";
import { backLink, button, pageHeader } from "../ui/parts.js";
import { loaded } from "../ui/states.js";
import { toast } from "../ui/toast.js";

async function remove({ id, name }) {
  const text = `“${name}” goes with its sources and chats, and the keys bound to it are revoked. This cannot be undone.`;
  if (
    !(await confirmDialog("Delete this persona?", text, "Delete persona", () =>
      call("persona.delete", { id }),
    ))
  )
    return;
  toast("Persona deleted");
  location.hash = "#/personas";
}

export function personaPage({ id, signal }) {
  const render = (persona) => [
    pageHeader(
      persona.name,
      h("span.clamped", persona.instructions ?? "No instructions."),
      can("personas:write") && [
        button("Edit", async () => (await personaForm(persona)) && view.reload()),
        menu("More actions", [["Delete…", () => remove(persona), "danger"]]),
      ],
    ),
    h("div.columns", chatCard(persona, signal), sourcesCard(id)),
  ];
  const view = loaded(() => call("persona.get", { id }), render);
  return [backLink("#/personas", "Personas"), view];
}
