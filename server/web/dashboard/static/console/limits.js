// A plan's limits in words.
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { bytes, number } from "../lib/format.js";
import { limitsSummary, OVERAGE } from "../limits/shared-fields.js";
import { badge } from "../ui/parts.js";

/** The limits that are one count each. */
export const CAPS = {
  maxKeys: "Keys",
  maxMembers: "Members",
  maxConcurrentCalls: "Calls at once",
  ...(keeps("chat") && { monthlyMessageLimit: "Chat messages a month" }),
};

// Each is [field, label, its words]. Those are for a limit that is set.
const LIMITS = [
  [
    "quota",
    "Quota",
    (quota) => `${limitsSummary({ windows: [], quota })}. Then ${OVERAGE[quota.overage].toLowerCase()}`,
  ],
  ["windows", "Rate limits", (windows) => limitsSummary({ windows })],
  ["prepaid", "Prepaid", (isOn) => isOn && "Calls spend credits"],
  ["maxStoredBytes", "Storage", bytes],
  ...Object.entries(CAPS).map(([name, label]) => [name, label, number]),
  ["scopes", "Your app's scopes", (scopes) => scopes.join(", ") || "None"],
];

/** Entries for `facts`: the limits that are set, and those that are `overridden`, even with none. */
export const limitFacts = (limits, overridden = []) =>
  LIMITS.flatMap(([name, label, words]) => {
    const text = limits[name] !== null && words(limits[name]);
    if (overridden.includes(name)) return [[label, h("div.inline.wrap", text || "None", badge("Its own"))]];
    return text ? [[label, text]] : [];
  });
