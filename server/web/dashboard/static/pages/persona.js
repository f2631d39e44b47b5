import { call } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { dateTime } from "../lib/format.js";
import { can } from "../lib/session.js";
import { chatCard } from "../personas/chat.js";
import { personaForm } from "../personas/form.js";
import { readSource } from "../personas/reading.js";
import { sourcesCard } from "../personas/sources.js";
import { confirmDialog } from "../ui/dialog.js";
import { menu } from "../ui/menu.js";
import { backLink, button, card, facts, pageHeader } from "../ui/parts.js";
import { loaded } from "../ui/states.js";
import { attempt, toast } from "../ui/toast.js";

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
  const kept = [keeps("chat") && chatCard(persona.id, signal), keeps("sources") && sourcesCard(persona.id)];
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

export function personaPage({ id, query, signal }) {
  // Made once, so that editing the persona does not cut off an answer.
  let below;
  const render = (persona) => {
    below ??= cards(persona, signal);
    return [header(persona), below];
  };
  const header = (persona) =>
    pageHeader(
      persona.name,
      h("span.clamped", persona.instructions ?? "No instructions."),
      can("personas:write") && [
        button("Edit", async () => (await personaForm(persona)) && view.reload()),
        menu("More actions", [["Delete…", () => remove(persona), "danger"]]),
      ],
    );
  const view = loaded(() => call("persona.get", { id }), render);
  const sourceId = query.get("source");
  if (sourceId && keeps("sources")) attempt(() => readSource({ sourceId }));
  return [backLink("#/personas", "Personas"), view];
}
