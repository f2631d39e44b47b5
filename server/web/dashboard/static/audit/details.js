// One audit event: its cell in a list, and the dialog that this opens.
import { h } from "../lib/dom.js";
import { dateTime } from "../lib/format.js";
import { openDialog } from "../ui/dialog.js";
import { facts, muted, twoLines } from "../ui/parts.js";
import { loaded } from "../ui/states.js";
import { table } from "../ui/table.js";
import { valueLines } from "./values.js";
import { actionLabel, changesOf, fieldLabel, summaryOf } from "./wording.js";

function changesTable(changes, names) {
  const value =
    (side) =>
    ([field, change]) => {
      const lines = valueLines(field, change[side], names);
      return lines.length
        ? h(
            "div",
            lines.map((line) => h("div", line)),
          )
        : muted("–");
    };
  const columns = [
    ["Field", ([name]) => twoLines(fieldLabel(name), h("code", name)), "lead"],
    ["Before", value("before"), "text"],
    ["After", value("after"), "text"],
  ];
  return table(columns, changes);
}

/** `party(id, name)` shows whom it is about or by. `namesIn(changes)` resolves to the names of the ids in them. */
function showEvent(event, { party, namesIn }) {
  const changes = changesOf(event);
  return openDialog({ title: actionLabel(event.action), description: dateTime(event.at), wide: true }, () =>
    h(
      "div.fields.flush",
      // The changes come later, and may make it scroll.
      { tabindex: 0 },
      facts([
        ["About", party(event.targetId, event.targetName)],
        ["By", party(event.actor.id, event.actor.name)],
        event.reason && ["Reason", summaryOf(event)],
        event.ip && ["Address", h("code", event.ip)],
        event.requestId && ["Request", h("code", event.requestId)],
      ]),
      changes.length > 0 &&
        loaded(
          () => namesIn(changes),
          (names) => changesTable(changes, names),
        ),
    ),
  );
}

export const eventCell = (naming) => (event) =>
  twoLines(
    h("button.link", { type: "button", onclick: () => showEvent(event, naming) }, actionLabel(event.action)),
    summaryOf(event),
  );

export const timeCell = ({ at }) => h("time", { datetime: at, title: at }, dateTime(at));
