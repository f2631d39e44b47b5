// The choice of a key's persona. Listing personas is a metered call, which editing a key must not need.
import { callAll } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { session } from "../lib/session.js";
import { isLimited } from "../limits/allowance.js";
import { field, reference } from "../ui/form.js";
import { button } from "../ui/parts.js";

const picker = (personas, value) => reference("personaId", "All personas", personas, value);

/** Where the list would spend an allowance, or was refused, it waits to be asked for. */
export async function personaField(personaId) {
  const personas = isLimited(session.allowance) ? null : await callAll("persona.list").catch(() => null);
  const choice = picker(personas ?? [], personaId);
  if (personas) return field("Persona", choice);

  const list = async () => {
    const listed = await callAll("persona.list").catch((error) => {
      hint.textContent = error.message;
    });
    if (!listed) return;
    const { value } = choice;
    choice.replaceChildren(...picker(listed, personaId).options);
    choice.value = value;
    choice.focus();
    ask.hidden = hint.hidden = true;
  };
  const ask = button("List personas", list);
  const element = field("Persona", h("div.inline", choice, ask), "Listing them counts as a call.");
  const hint = element.querySelector(".hint");
  return element;
}
