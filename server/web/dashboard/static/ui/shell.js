import { call } from "../lib/api.js";
import { app, HOME } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { capitalized } from "../lib/format.js";
import { enter, session } from "../lib/session.js";
import { select } from "./form.js";
import { icon } from "./icons.js";
import { button, iconButton, twoLines } from "./parts.js";
import { attempt } from "./toast.js";

const brand = () =>
  h(
    "div.brand",
    h("img", { src: "/dashboard/icon.svg", alt: "" }),
    h("span", h("bdi", app.title), app.isNamed && [" ", h("span.version", app.version)]),
  );

export const avatar = (name) => h("span.avatar", { "aria-hidden": "true" }, [...name][0].toUpperCase());

function organizationPicker({ memberships, organizationId }) {
  if (memberships.length < 2) return h("div.organization", memberships[0]?.organizationName);
  const change = async () => {
    const chosen = picker.value;
    picker.value = organizationId;
    await enter(await call("session.switchOrganization", { organizationId: chosen }), HOME);
  };
  const picker = select(
    "organization",
    memberships.map((each) => [each.organizationId, each.organizationName]),
    {
      class: "organization",
      "aria-label": "Organization",
      value: organizationId,
      onchange: () => attempt(change),
    },
  );
  return picker;
}

/** The frame of every signed-in page. */
export function shell(sections, current, content) {
  const { me } = session;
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
      organizationPicker(me),
      nav,
      h("a.reference", { href: "/docs", target: "_blank" }, icon("reference"), h("span", "API reference")),
      h(
        "div.account",
        avatar(me.name),
        twoLines(me.name, capitalized(me.role)),
        iconButton("signOut", "Sign out", session.signOut),
      ),
    ),
    main,
  );
}

/** The frame of the pages before signing in. */
export const doorway = (...content) => h("div.doorway", brand(), h("main.card", { tabindex: -1 }, content));
