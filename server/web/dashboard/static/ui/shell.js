import { app } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { icon } from "./icons.js";
import { button, iconButton, twoLines } from "./parts.js";

const brand = () =>
  h(
    "div.brand",
    h("img", { src: "/dashboard/icon.svg", alt: "" }),
    h("span", h("bdi", app.title), app.isNamed && [" ", h("span.version", app.version)]),
  );

export const avatar = (name) => h("span.avatar", { "aria-hidden": "true" }, [...name][0].toUpperCase());

/** The frame of every signed-in page. `picker` goes above the sections, and the rest of `account` below. */
export function shell(sections, current, content, account) {
  const { name, detail, picker, signOut, reference = "/docs" } = account;
  const link = (section) =>
    h(
      "a",
      { href: `#/${section.path}`, "aria-current": section === current && "page" },
      icon(section.path),
      section.label,
    );
  const main = h("main", { tabindex: -1 }, content);
  const nav = h("nav", { "aria-label": "Sections" }, sections.map(link));
  return h(
    "div.shell",
    button("Skip to content", () => main.focus(), { kind: "primary.skip" }),
    h(
      app.isNamed ? "aside.sidebar.named" : "aside.sidebar",
      brand(),
      picker,
      nav,
      h("a.reference", { href: reference, target: "_blank" }, icon("reference"), h("span", "API reference")),
      h("div.account", avatar(name), twoLines(name, detail), iconButton("signOut", "Sign out", signOut)),
    ),
    main,
  );
}

/** The frame of the pages before signing in. */
export const doorway = (...content) => h("div.doorway", brand(), h("main.card", { tabindex: -1 }, content));
