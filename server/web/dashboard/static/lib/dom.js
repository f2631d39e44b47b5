// Every element is built here. A string child becomes a text node, so nobody's text is ever markup.

const present = (children) => children.flat(Infinity).filter((child) => child || child === 0);

/** h("a.button.small", { href, onclick }, "Text"). The attributes may be left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(" ");
  const attributes = children[0]?.constructor === Object ? children.shift() : {};
  element.append(...present(children));
  for (const [name, value] of Object.entries(attributes)) {
    if (value === undefined || value === null || value === false) continue;
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (name === "value") element.value = value;
    else if (name === "style") Object.assign(element.style, value);
    else element.setAttribute(name, value === true ? "" : value);
  }
  return element;
}

export function fill(element, ...children) {
  element.replaceChildren(...present(children));
  return element;
}

let ids = 0;
export const uniqueId = () => `id-${++ids}`;

/** Runs `work` every `seconds` while the tab is visible, until `signal` aborts. */
export function every(seconds, signal, work) {
  if (signal.aborted) return;
  const timer = setInterval(() => document.hidden || work(), seconds * 1000);
  signal.addEventListener("abort", () => clearInterval(timer));
}
