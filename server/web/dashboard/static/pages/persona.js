import { call } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { dateTime } from "../lib/format.js";
import { can } from "../lib/session.js";
import { chatCard } from "../personas/chat.js";
import { personaForm } from "../personas/form.js";
import { sourcesCard } from "../personas/sources.js";
import { confirmDialog } from "../ui/dialog.js";
import { menu } from "../ui/menu.js";
import { backLink, button, card, facts, pageHeader } from "../ui/parts.js";
import { loaded } from "../ui/states.js";
import { toast } from "../ui/toast.js";

async function remove({ id, name }) {
  const parts = [keeps("sources") && "sources", keeps("chat") && "chats"].filter(Boolean).join(" and ");
  const text = `“${name}” goes${parts && ` with its ${parts}`}, and the keys bound to it are revoked. This cannot be undone.`;
  if (
    !(await confirmDialog("Delete this persona?", text, "Delete persona", () =>
      call("persona.delete", { id }),
    ))
  )
    return;
  toast("Persona deleted");
  location.hash = "#/personas";
}

function cards(persona, signal) {
  const kept = [keeps("chat") && chatCard(persona, signal), keeps("sources") && sourcesCard(persona.id)];
  if (kept.every(Boolean)) return h("div.columns", kept);
  return (
    kept.find(Boolean) ??
    card(
      { title: "Details" },
      facts([
        ["Id", h("code", persona.id)],
        ["Created", dateTime(persona.createdAt)],
      ]),
    )
  );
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
    cards(persona, signal),
  ];
  const view = loaded(() => call("persona.get", { id }), render);
  return [backLink("#/personas", "Personas"), view];
}
