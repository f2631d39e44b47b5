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

export function outlook({ total, endingSoon, expiring, gracesCutShort, lastAdminKeyEndsAt: lastEnd }) {
  if (!total) return h("p", "No key that works now is affected. New keys will be.");
  const soon = `${endingSoon ? number(endingSoon) : "none"} of them within ${SOON_DAYS} days`;
  return [
    h("p", h("span.strong", `${counted(total, "key")} will stop unless someone acts`), `, ${soon}.`),
    expiring > 0 &&
      notice("warning", `${counted(expiring, "key")} will expire for good, even if rotated and used.`),
    gracesCutShort > 0 &&
      notice(
        "warning",
        `The grace of ${counted(gracesCutShort, "rotation")} is cut short, so an old secret stops earlier than planned.`,
      ),
    lastEnd &&
      notice(
        "warning",
        `The last live admin key would stop on ${date(lastEnd)}. Programs that manage this organization need a working one.`,
      ),
  ];
}

/** Every end, since avoiding the first does not avoid the others. */
function ends({ endsAt, effect, laterEnds, graceEndsAt }) {
  const all = [{ endsAt, effect }, ...laterEnds].map((end) => [end.endsAt, EFFECTS[end.effect]]);
  if (graceEndsAt) all.unshift([graceEndsAt, "Its old secret, with its grace cut short"]);
  all.sort(([a], [b]) => new Date(a) - new Date(b));
  return h(
    "div.ends",
    all.map(([at, how]) => h("div", dateTime(at), h("div.muted.small", how))),
  );
}

/** `first` is the preview's first page. */
export function affectedKeys(changes, first, { linked = false } = {}) {
  const name = ({ id, name }) => (linked ? h("a", { href: `#/keys/${id}` }, name) : name);
  const columns = [
    ["Key", ({ key }) => twoLines(name(key), keyStart(key)), "lead"],
    ["Owner", ({ key }) => ownerOf(key), "owner"],
    ["Stops", ends],
  ];
  const fetchPage = (cursor) => (cursor ? preview(changes, cursor) : first);
  return pagedTable(columns, fetchPage, () => null, { pageSize: PAGE_SIZE });
}
