// The audit log's filters. They live in the page's address.
import { call } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { readQuery, validDate, writeQuery } from "../lib/query.js";
import { secretStart } from "../lib/secrets.js";
import { knownMember, memberName } from "../members/names.js";
import { field, input, select } from "../ui/form.js";
import { picker } from "../ui/picker.js";
import { actionLabel, groupLabel, kindOfId } from "./wording.js";

const LONGEST = 200;

/** Local midnight at the start of the day that is `later` days after a date input's. */
function midnight({ value }, later) {
  if (!validDate(value)) return null;
  const moment = new Date(`${value}T00:00`);
  moment.setDate(moment.getDate() + later);
  return new Date(Math.max(moment, 0));
}

/** Offers the actions that the log has, whether or not this page knows them. */
function actionSelect(chosen, onchange) {
  const element = select("action", [], { onchange });
  const offer = (actions, value) => {
    const labelled = [...new Set([...actions, value].filter(Boolean))].sort((a, b) =>
      `${groupLabel(a)} ${actionLabel(a)}`.localeCompare(`${groupLabel(b)} ${actionLabel(b)}`),
    );
    const option = (action) => h("option", { value: action }, actionLabel(action));
    const groups = [...Map.groupBy(labelled, groupLabel)].map(([label, members]) =>
      h("optgroup", { label }, members.map(option)),
    );
    fill(element, h("option", { value: "" }, "All events"), groups).value = value;
  };
  offer([], chosen);
  element.load = async () => {
    const found = await call("audit.values", { field: "action", limit: 200 });
    offer(
      found.map(({ value }) => value),
      element.value,
    );
  };
  return element;
}

/** What goes under a name: a member's email, or another thing's id. */
export const detailOf = (id) => (id?.startsWith("mem_") ? knownMember(id)?.email : id);

function namePicker(name, filter, options) {
  const search = async (text, limit) => {
    // Of a key that is pasted in, nothing that is secret leaves the browser.
    const safe = secretStart(text) ?? text;
    const found = await call("audit.values", { field: filter, search: safe || null, limit });
    return found.map((each) => ({
      ...each,
      name: memberName({ id: each.value, name: each.name }),
      detail: [kindOfId(each.value), detailOf(each.value)].filter(Boolean).join(" · "),
    }));
  };
  return picker({ name, search, ...options });
}

/** `params()` gives audit.list's. `showOnly(name, id, label)` sets the filter "target" or "actor". */
export function auditFilters(onChange) {
  const query = readQuery();
  const given = (name) => query.get(name)?.slice(0, LONGEST) ?? "";
  const changed = () => {
    writeQuery({
      action: action.value,
      target: pickers.target.chosen,
      actor: pickers.actor.chosen,
      from: validDate(from.value),
      to: validDate(to.value),
    });
    onChange();
  };
  const action = actionSelect(given("action"), changed);
  const pickers = {
    target: namePicker("target", "targetId", {
      placeholder: "Anything",
      clearLabel: "Show all targets",
      onChange: changed,
    }),
    actor: namePicker("actor", "actorId", {
      placeholder: "Anyone",
      clearLabel: "Show all actors",
      onChange: changed,
    }),
  };
  for (const [name, each] of Object.entries(pickers)) each.choose(given(name));
  const [from, to] = ["from", "to"].map((name) =>
    input(name, { type: "date", max: "9998-12-31", value: validDate(given(name)), onchange: changed }),
  );
  let hasActions = false;
  return {
    element: h(
      "div.toolbar.audit-filters",
      field("Event", action),
      field("About", pickers.target),
      field("By", pickers.actor),
      field("From", from),
      field("To", to),
    ),
    /** Fetches the choices of events, until that has worked once. */
    async load() {
      if (!hasActions) await action.load();
      hasActions = true;
    },
    params: () => ({
      action: action.value || null,
      targetId: pickers.target.chosen,
      actorId: pickers.actor.chosen,
      since: midnight(from, 0),
      until: midnight(to, 1),
    }),
    showOnly(name, id, label) {
      pickers[name].choose(id, label);
      changed();
    },
  };
}
