// biome-ignore lint/correctness/noUnresolvedImports: routes.py serves the dashboard's lib/dom.js under this name.
import { h } from "./dashboard-dom.js";

export { h };
export const code = (text) => h("code", text);
export const section = (title, ...children) =>
  h("section", { "aria-label": title }, h("h2", title), children);

/** A docstring's text, with its `code spans`. */
export function inline(text = "") {
  return text.split(/`([^`]+)`/).map((part, index) => (index % 2 ? code(part) : part));
}

export function paragraphs(text = "") {
  return text
    .split(/\n\s*\n/)
    .filter(Boolean)
    .map((paragraph) => h("p", inline(paragraph)));
}
