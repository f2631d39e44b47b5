// The keys that a set of policies stops, and when.
import { keyStart, ownerOf, SOON_DAYS } from "../keys/status.js";
import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { counted, date, dateTime, number } from "../lib/format.js";
import { notice, twoLines } from "../ui/parts.js";
import { pagedTable } from "../ui/table.js";

const PAGE_SIZE = 10;
const EFFECTS = {
  expires: "Expires for good",
  rotationDue: "Unless it is rotated",
  disabled: "Unless it is used",
};

/** `changes` are policies to suppose. The others count as they are saved. */
export const preview = (changes, cursor = null) =>
  call("apiKeys.previewPolicies", { ...changes, cursor, limit: PAGE_SIZE });

export function outlook({ total, endingSoon, lastAdminKeyEndsAt: lastEnd }) {
  if (!total) return h("p", "No key that works now is affected. New keys will be.");
  const soon = `${endingSoon ? number(endingSoon) : "none"} of them within ${SOON_DAYS} days`;
  return [
    h("p", h("span.strong", `${counted(total, "key")} will stop unless someone acts`), `, ${soon}.`),
    lastEnd &&
      notice(
        "warning",
        `The last live admin key would stop on ${date(lastEnd)}. Programs that manage this organization need a working one.`,
      ),
  ];
}

/** `first` is the preview's first page. */
export function affectedKeys(changes, first, { linked = false } = {}) {
  const name = ({ id, name }) => (linked ? h("a", { href: `#/keys/${id}` }, name) : name);
  const columns = [
    ["Key", ({ key }) => twoLines(name(key), keyStart(key)), "lead"],
    ["Owner", ({ key }) => ownerOf(key), "owner"],
    ["Stops", ({ endsAt, effect }) => h("div", dateTime(endsAt), h("div.muted.small", EFFECTS[effect]))],
  ];
  const fetchPage = (cursor) => (cursor ? preview(changes, cursor) : first);
  return pagedTable(columns, fetchPage, () => null, { pageSize: PAGE_SIZE });
}
