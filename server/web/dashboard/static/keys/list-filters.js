// The controls above the list of keys. What they are set to is kept in the address.
import { call } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { readQuery } from "../lib/query.js";
import { isAdmin } from "../lib/session.js";
import { memberName } from "../members/names.js";
import { select } from "../ui/form.js";
import { icon } from "../ui/icons.js";
import { segments } from "../ui/parts.js";
import { MOST_PASTED } from "./pasted-key.js";
import { searchBox } from "./search-box.js";
import { SOON_DAYS, STATES } from "./status.js";

const UNUSED_DAYS = 30;
const MOST_OWNERS = 1000;
const VIEWS = [
  ["", "All"],
  ["expiring", "Expiring soon"],
  ["unused", "Unused"],
];
const VIEW_NOTES = {
  expiring: ` stopping within ${SOON_DAYS} days`,
  unused: ` with no call in ${UNUSED_DAYS} days`,
};
const STATE_CHOICES = [
  ["", "Not revoked"],
  ...Object.entries(STATES).map(([state, [label]]) => [state, label]),
  ["any", "Any state"],
];
const ENVIRONMENTS = [
  ["", "Live and test"],
  ["live", "Live"],
  ["test", "Test"],
];
const OWNERS = [
  ["", "Any owner"],
  ["none", "The organization"],
];
// A minus reverses the order.
const SORTS = [
  ["", "Newest first"],
  ["createdAt", "Oldest first"],
  ["name", "Name, A to Z"],
  ["-name", "Name, Z to A"],
  ["expiresAt", "Expiring first"],
  ["-expiresAt", "Expiring last"],
  ["-lastUsedAt", "Recently used"],
  ["lastUsedAt", "Longest unused"],
];

function ownerPicker(chosen) {
  const picker = select("owner", OWNERS, { "aria-label": "Owner" });
  picker.offer = (id, name) => {
    const known = [...picker.options].find(({ value }) => value === id);
    if (known) known.text = name;
    else picker.append(h("option", { value: id }, name));
  };
  if (chosen && chosen !== "none") picker.offer(chosen, "One member");
  picker.value = chosen ?? "";
  // The list does not wait for this, and an owner's name in it sets the filter too.
  const fillIn = ({ items }) => {
    const { value } = picker;
    const rest = [...picker.options].filter((option) => !items.some(({ id }) => id === option.value));
    items.sort((a, b) => a.name.localeCompare(b.name));
    picker.replaceChildren(
      ...rest,
      ...items.map((each) => h("option", { value: each.id }, memberName(each))),
    );
    picker.value = value;
  };
  if (keeps("members")) call("members.list", { limit: MOST_OWNERS }).then(fillIn, () => null);
  return picker;
}

/** Starts as the address says, and calls `changed` after each change. */
export function listFilters(signal, changed) {
  const query = readQuery();
  const known = (name, choices) => choices.find(([value]) => value === query.get(name))?.[0] ?? "";
  const picker = (name, label, choices) =>
    select(name, choices, { "aria-label": label, value: known(name, choices) });
  const state = picker("state", "State", STATE_CHOICES);
  const environment = picker("environment", "Environment", ENVIRONMENTS);
  const sort = picker("sort", "Sort", SORTS);
  const owner = isAdmin() ? ownerPicker(query.get("owner")) : null;
  let view = known("view", VIEWS);
  const search = searchBox(query, signal, () => {
    follow();
    changed();
  });
  const pasted = () => search.sought().starts;
  const isPasted = () => pasted().length > 0;

  const views = segments("Show", VIEWS, view, (chosen) => {
    view = chosen;
    changed();
  });
  const narrowing = [state, owner, environment].filter(Boolean);
  const follow = () => {
    for (const control of [...narrowing, ...views.children]) control.disabled = isPasted();
  };
  for (const control of [...narrowing, sort]) control.addEventListener("change", changed);
  follow();

  const order = () => ({
    sort: sort.value.replace("-", "") || "createdAt",
    descending: !/^\w/.test(sort.value),
  });
  return {
    toolbar: h("div.toolbar", h("div.search", icon("search"), search.element), narrowing),
    views,
    sort,
    order,
    pasted,
    note: () => (!isPasted() && VIEW_NOTES[view]) || "",
    isNarrowed: () =>
      Boolean(isPasted() || search.sought().search || view || narrowing.some(({ value }) => value)),
    query() {
      const chosen = [...narrowing, sort].map(({ name, value }) => [name, value]);
      return new URLSearchParams(
        [
          ...pasted().map((start) => ["key", start]),
          ["search", search.sought().search],
          ["view", view],
          ...chosen,
        ].filter(([, value]) => value),
      );
    },
    /** For apiKeys.search. A pasted key is found whatever the filters are. */
    params() {
      if (isPasted()) return { starts: pasted().slice(0, MOST_PASTED), includeRevoked: true, ...order() };
      return {
        search: search.sought().search || null,
        state: state.value in STATES ? state.value : null,
        includeRevoked: state.value === "any",
        environment: environment.value || null,
        ownerId: owner?.value || null,
        expiringSoon: view === "expiring",
        unusedForDays: view === "unused" ? UNUSED_DAYS : null,
        ...order(),
      };
    },
    /** Sorts by `first`, or if the list is sorted so already, the other way. */
    sortBy(first) {
      const reversed = first.startsWith("-") ? first.slice(1) : `-${first}`;
      sort.value = sort.value === first ? reversed : first;
      changed();
    },
    showOwner(id, name) {
      owner.offer(id, name);
      owner.value = id;
      changed();
    },
  };
}
