// The choice of when a key expires, within the organization's longest lifetime.
import { call } from "../lib/api.js";
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { counted, date, dateTime, localInput } from "../lib/format.js";
import { field, input, select } from "../ui/form.js";

const DAY = 86400e3;
const PRESET_DAYS = [7, 30, 90, 365];

/** The organization's settings, or none where the app leaves them out. The server enforces them anyway. */
export const fetchPolicies = async () => (keeps("organization") ? call("organization.get") : {});

/** The latest expiry that the key may get, or null. An older key's notice may run past its lifetime. */
export function latestExpiry({ createdAt, expiresAt }, { maxKeyLifetimeDays: days }) {
  if (!days) return null;
  const born = createdAt ? new Date(createdAt).getTime() : Date.now();
  return new Date(Math.max(born + days * DAY, new Date(expiresAt ?? 0)));
}

/**
 * `value()` is a Date, null for never, or undefined to leave it to the server.
 * With `mayKeep`, the first choice keeps the present expiry.
 */
export function expiryField(key, policies, { label = "Expires", mayKeep = Boolean(key.expiresAt) } = {}) {
  // Fixed, so that a retry sends the very same expiry.
  const openedAt = Date.now();
  const latest = latestExpiry(key, policies);
  const isAtLatest = mayKeep && latest && new Date(key.expiresAt) >= latest;
  const fits = (days) => !latest || Date.now() + days * DAY < latest - 60e3;
  const choices = [
    mayKeep && ["keep", `Keep ${dateTime(key.expiresAt)}`],
    !latest && ["", "Never"],
    latest && !isAtLatest && ["latest", `${date(latest)} (latest allowed)`],
    ...PRESET_DAYS.filter(fits).map((days) => [days, `In ${days} days`]),
    ["at", "On a date…"],
  ].filter(Boolean);
  const moment = input("expiresOn", {
    type: "datetime-local",
    value: mayKeep && localInput(key.expiresAt),
    max: latest ? localInput(latest) : "9998-12-31T00:00",
    "aria-label": "Expiry date",
  });
  const follow = () => {
    moment.required = choice.value === "at";
    moment.hidden = moment.disabled = !moment.required;
  };
  const choice = select("expiresAt", choices, { onchange: follow });
  // A key that was made to expire should not lose that by default.
  if (key.expiresAt && !mayKeep && !latest) choice.value = 90;
  follow();
  const hint = latest && `By policy, a key lives ${counted(policies.maxKeyLifetimeDays, "day")} at most.`;
  return {
    element: field(label, h("div.stack", choice, moment), hint),
    value() {
      if (choice.value === "keep") return undefined;
      if (choice.value === "latest") return key.id ? latest : undefined;
      if (choice.value === "at") return new Date(moment.value);
      return choice.value ? new Date(openedAt + choice.value * DAY) : null;
    },
  };
}
