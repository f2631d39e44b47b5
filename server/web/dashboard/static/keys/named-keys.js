// The keys that a confirmation is about.
import { h } from "../lib/dom.js";
import { timeAgo } from "../lib/format.js";
import { badge, muted, twoLines } from "../ui/parts.js";
import { keyStart, stateBadge, works } from "./status.js";

function useOf(key) {
  if (!works(key)) return stateBadge(key);
  return muted(key.lastUsedAt ? ["Last used: ", timeAgo(key.lastUsedAt)] : "Never used");
}

/** Beside each key is `detail(key)`, by default its last use. */
export function namedKeys(label, keys, detail = useOf) {
  const name = (key) => [key.name, key.environment === "test" && [" ", badge("Test")]];
  return h(
    "ul.key-list",
    { "aria-label": label, tabindex: 0 },
    keys.map((key) => h("li", twoLines(name(key), keyStart(key)), h("div.small", detail(key)))),
  );
}
