import { code, h, inline } from "./dom.js";
import { recordsOf, rulesOf, typeName } from "./schema.js";

/** An object's fields. Only an input shows what is required, and its bounds. */
export function fieldList(record, named, isInput) {
  const items = Object.entries(record.properties).map(([name, schema]) => {
    const rules = isInput ? rulesOf(schema, named) : [];
    return h(
      "li",
      {},
      h(
        "div",
        { class: "signature" },
        code(name),
        h("span.type", typeName(schema, named)),
        isInput && record.required?.includes(name) && h("span.required", "required"),
      ),
      schema.description && h("p", inline(schema.description)),
      rules.length > 0 && h("p.rules", rules.join(" · ")),
      recordsOf(schema, named).map((inner) => folded(inner, named, isInput)),
    );
  });
  return h("ul.rows", items);
}

/** Filled when it is opened, since a type may hold itself. */
function folded(record, named, isInput) {
  const details = h("details", h("summary", `Fields of ${record.title ?? "the object"}`));
  details.addEventListener("toggle", () => details.append(fieldList(record, named, isInput)), { once: true });
  return details;
}
