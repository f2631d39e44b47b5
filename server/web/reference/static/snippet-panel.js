import { h, inline, section } from "./dom.js";
import { LANGUAGES } from "./snippets.js";

let chosen = "curl";

/** The panel, and a function that shows other params in it. */
export function snippetPanel(method, named, audience) {
  let params = {};
  const installing = h("pre.install");
  const text = h("pre.code", { tabindex: 0 });
  const note = h("p.rules");
  const variables = Object.values(audience.variables).map((name) => `\`${name}\``);
  const setting = method["x-public"] ? "" : `Set ${variables.join(" and ")} in your environment. `;
  const copy = h("button", { type: "button", class: "copy", onclick: copyText });
  const tabs = Object.keys(LANGUAGES).map((name) =>
    h("button", { type: "button", onclick: () => choose(name) }, name),
  );

  function choose(language) {
    chosen = language;
    for (const tab of tabs) tab.setAttribute("aria-pressed", tab.textContent === chosen);
    const { write, install, running = "" } = LANGUAGES[chosen];
    installing.hidden = !install;
    installing.textContent = install?.(audience) ?? "";
    text.textContent = write(method, params, named, audience);
    note.replaceChildren(...inline(setting + running));
    copy.textContent = "Copy";
  }

  async function copyText() {
    try {
      await navigator.clipboard.writeText(text.textContent);
      copy.textContent = "Copied";
    } catch {
      // A page on plain HTTP has no clipboard.
      getSelection().selectAllChildren(text);
      copy.textContent = "Selected";
    }
  }

  return {
    element: section("Code", h("div.snippet", h("div.tabs", tabs, copy), installing, text), note),
    show(given) {
      params = given;
      choose(chosen);
    },
  };
}
