// A key's latest failed calls, each with the request id that finds it in a log.
import { call } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { counted, timeAgo } from "../lib/format.js";
import { select } from "../ui/form.js";
import { badge, button, card, copyable, iconButton, muted, twoLines } from "../ui/parts.js";
import { loaded } from "../ui/states.js";
import { table } from "../ui/table.js";

const FEW = 5;
const WRONG_SECRET = "Wrong secret";

const moments = new Intl.DateTimeFormat(undefined, {
  month: "short",
  day: "numeric",
  hour: "2-digit",
  minute: "2-digit",
  second: "2-digit",
  hourCycle: "h23",
  timeZone: "UTC",
  timeZoneName: "short",
});

/** Anyone who has seen a key's start can send a wrong secret, so those calls are shown apart. */
const kindOf = ({ reason, refused }) => (refused && reason === "AUTH_INVALID_KEY" ? WRONG_SECRET : reason);

const COLUMNS = [
  ["Call", ({ reason, procedure }) => twoLines(h("code.strong", reason), h("code", procedure)), "lead"],
  ["Outcome", ({ refused }) => (refused ? badge("Refused", "warning") : badge("Failed", "danger"))],
  ["Time", ({ at }) => h("div", timeAgo(at), h("div.muted.small", moments.format(new Date(at))))],
  ["Address", ({ ip }) => (ip ? h("code", ip) : muted("–"))],
  ["Request id", ({ requestId }) => copyable(requestId, requestId)],
];

export function failuresCard(id) {
  const list = h("div.failures", { tabindex: -1 });
  const reason = select("reason", [], { "aria-label": "Reason", hidden: true, onchange: () => draw() });
  let calls = [];

  function draw(most = FEW) {
    const own = calls.filter((each) => kindOf(each) !== WRONG_SECRET);
    const chosen = reason.value ? calls.filter((each) => kindOf(each) === reason.value) : own;
    const hasWrongSecrets = !reason.value && own.length < calls.length;
    const show = (kind, count) => () => {
      reason.value = kind;
      draw(count).focus({ preventScroll: true });
    };
    const footer = (text, ...action) =>
      h("div.pager", muted(text), button(...action, { kind: "plain.small" }));
    return fill(
      list,
      chosen.length
        ? table(COLUMNS, chosen.slice(0, most))
        : h("p.card-body.muted", "No call with this key has failed or been refused lately."),
      chosen.length > most &&
        footer(
          `The latest ${most} of ${counted(chosen.length, "call")}`,
          "Show all",
          show(reason.value, Infinity),
        ),
      hasWrongSecrets &&
        footer("Someone sent this key's start with a wrong secret.", "Show those calls", show(WRONG_SECRET)),
    );
  }

  function render(found) {
    calls = found;
    const kinds = [...new Set(calls.map(kindOf))].sort();
    const kept = kinds.includes(reason.value) ? reason.value : "";
    fill(
      reason,
      h("option", { value: "" }, "Any reason"),
      kinds.map((kind) => h("option", kind)),
    );
    Object.assign(reason, { value: kept, hidden: !calls.length });
    return draw();
  }

  const view = loaded(() => call("apiKeys.failures", { id }), render);
  const actions = [reason, iconButton("rotate", "Refresh failed calls", view.reload)];
  const element = card(
    { title: "Latest failed calls", description: "Up to 10 are kept for each reason.", actions },
    view,
  );
  element.classList.add("failed-calls");
  return element;
}
