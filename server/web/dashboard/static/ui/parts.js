// Small pieces that most pages use.
import { fill, h } from "../lib/dom.js";
import { icon } from "./icons.js";
import { attempt } from "./toast.js";

/** Ignores clicks while `action` runs. It is not `disabled` meanwhile, which would drop the focus. */
export function button(label, action, { kind = "plain", symbol, ...attributes } = {}) {
  const element = h(
    `button.button.${kind}`,
    { type: "button", ...attributes },
    symbol && icon(symbol),
    label,
  );
  element.addEventListener("click", async () => {
    if (element.ariaBusy) return;
    element.ariaBusy = "true";
    await attempt(action);
    element.ariaBusy = null;
  });
  return element;
}

export const iconButton = (symbol, label, action) =>
  button(null, action, { kind: "quiet.square", symbol, "aria-label": label, title: label });

export const badge = (text, tone = "neutral") => h(`span.badge.${tone}`, text);
export const muted = (text) => h("span.muted", text);
export const twoLines = (first, second) =>
  h("div.two-lines", h("div.strong", first), h("div.muted.small", second));
export const notice = (tone, ...text) =>
  h(`div.notice.${tone}`, icon(tone.startsWith("good") ? "check" : "alert"), h("div", text));

/** A notice with a headline, and buttons of [label, action, kind]. Falsy ones are skipped. */
export function actionNotice(tone, headline, text, actions) {
  const buttons = actions
    .filter(Boolean)
    .map(([label, action, kind = "plain"]) => button(label, action, { kind: `${kind}.small` }));
  return notice(
    `${tone}.with-actions`,
    h("p", h("span.strong", headline), " ", text),
    h("div.actions", buttons),
  );
}

export const backLink = (href, label) => h("a.back", { href }, icon("back"), label);

export const referenceLink = () => h("a", { href: "/docs", target: "_blank" }, "API reference");
export const planLink = (label = "See your plan") => h("a", { href: "#/plan" }, label);

export const chips = (texts, none) =>
  texts.length
    ? h(
        "div.chips",
        texts.map((text) => h("code", text)),
      )
    : muted(none);

export const pageHeader = (title, description, ...actions) =>
  h("header.page-header", h("div", h("h1", title), h("p.muted", description)), h("div.actions", actions));

export function card({ title, description, actions }, ...content) {
  const heading = h("div", h("h2", title), description && h("p.muted", description));
  return h("section.card", h("header.card-header", heading, actions && h("div.actions", actions)), content);
}

/** A list of [term, value]. Falsy entries are skipped. */
export const facts = (entries) =>
  h(
    "dl.facts",
    entries.filter(Boolean).map(([term, value]) => h("div", h("dt", term), h("dd", value))),
  );

/** Buttons of which one is chosen. `choices` are [value, label]. */
export function segments(label, choices, chosen, onChoose) {
  const buttons = choices.map(([value, text]) => {
    const choose = ({ currentTarget }) => {
      for (const each of buttons) each.ariaPressed = String(each === currentTarget);
      onChoose(value);
    };
    return h("button", { type: "button", "aria-pressed": String(value === chosen), onclick: choose }, text);
  });
  return h("div.segments", { role: "group", "aria-label": label }, buttons);
}

/** Text with a button that copies it. */
export function copyable(label, text) {
  const code = h("code", { "data-copyable": label }, text);
  const copy = async () => {
    getSelection().selectAllChildren(code);
    // Plain HTTP pages have no navigator.clipboard.
    await (navigator.clipboard?.writeText(text) ?? document.execCommand("copy"));
    say("check", "Copied");
    setTimeout(() => say("copy", "Copy"), 2000);
  };
  const say = (symbol, word) => {
    fill(control, icon(symbol), word).ariaLabel = `${word} ${label}`;
  };
  const control = button("Copy", copy, {
    kind: "plain.small",
    symbol: "copy",
    "aria-label": `Copy ${label}`,
  });
  return h("div.copyable", code, control);
}
