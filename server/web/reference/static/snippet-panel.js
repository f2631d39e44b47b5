import { h, section } from "./dom.js";
import { LANGUAGES } from "./snippets.js";

let chosen = "curl";

/** The panel, and a function that shows other params in it. */
export function snippetPanel(method, named, audience) {
  let params = {};
  const text = h("pre", { tabindex: 0 });
  const copy = h("button", { type: "button", class: "copy", onclick: copyText });
  const tabs = Object.keys(LANGUAGES).map((name) =>
    h("button", { type: "button", onclick: () => choose(name) }, name),
  );

  function choose(language) {
    chosen = language;
    for (const tab of tabs) tab.setAttribute("aria-pressed", tab.textContent === chosen);
    text.textContent = LANGUAGES[chosen](method, params, named, audience);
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
    element: section("Code", h("div.snippet", h("div.tabs", tabs, copy), text)),
    show(given) {
      params = given;
      choose(chosen);
    },
  };
}
