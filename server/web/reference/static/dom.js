/** An element. A string among the children is always text, never markup. */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else element.setAttribute(name, value);
  }
  element.append(...children.flat(2).filter(Boolean));
  return element;
}

export const code = (text) => h("code", {}, text);
export const section = (title, ...children) =>
  h("section", { "aria-label": title }, h("h2", {}, title), children);

/** A docstring's text, with its `code spans`. */
export function inline(text = "") {
  return text.split(/`([^`]+)`/).map((part, index) => (index % 2 ? code(part) : part));
}

export function paragraphs(text = "") {
  return text
    .split(/\n\s*\n/)
    .filter(Boolean)
    .map((paragraph) => h("p", {}, inline(paragraph)));
}
