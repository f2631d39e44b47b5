import { h } from "./dom.js";

const nav = document.querySelector("nav");
const menu = document.querySelector("#menu");

/** On a narrow screen, the list of procedures is behind a button. */
function setOpen(open) {
  menu.setAttribute("aria-expanded", open);
  document.body.classList.toggle("menu-open", open);
}

export function buildNavigation(methods) {
  const list = h("div");
  const search = h("input", { type: "search", placeholder: "Filter", "aria-label": "Filter", oninput: fill });

  function fill() {
    // Every word, in any order, and whether or not it is plural.
    const words = search.value.toLowerCase().split(/\s+/).map((word) => word.replace(/(?<=...)s$/, ""));
    const found = methods.filter(({ name, summary }) =>
      words.every((word) => `${name} ${summary}`.toLowerCase().includes(word)),
    );
    const groups = byNamespace(found);
    list.replaceChildren(
      ...groups.flatMap(([namespace, members]) => [h("h2", namespace), ...members.map(link)]),
    );
    if (found.length === 0) list.append(h("p", "No procedure matches."));
    markCurrent();
  }

  fill();
  nav.append(search, list);
  menu.addEventListener("click", () => setOpen(menu.getAttribute("aria-expanded") !== "true"));
  addEventListener("click", ({ target }) => target.closest("a") && setOpen(false));
  addEventListener("hashchange", markCurrent);
  nav.querySelector("[aria-current=true]")?.scrollIntoView({ block: "center" });
}

/** [namespace, its methods], with each nested namespace after the one that holds it. */
function byNamespace(methods) {
  const families = Map.groupBy(methods, ({ name }) => name.split(".")[0]);
  return [...families.values()].flatMap((family) =>
    [...Map.groupBy(family, ({ name }) => name.replace(/\.[^.]+$/, ""))].sort(([a], [b]) => (a < b ? -1 : 1)),
  );
}

function link({ name, anchor = name, "x-kind": kind }) {
  return h(
    "a",
    { href: `#${anchor}`, "aria-label": `${name} ${kind}` },
    `${name.split(".").at(-1)} `,
    h("span", { class: kind }, kind),
  );
}

function markCurrent() {
  for (const each of nav.querySelectorAll("a"))
    each.setAttribute("aria-current", each.hash === location.hash);
}
