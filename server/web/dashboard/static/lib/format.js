import { h } from "./dom.js";

const UNITS = [
  ["day", 86400],
  ["hour", 3600],
  ["minute", 60],
  ["second", 1],
];
const numbers = new Intl.NumberFormat();
const compactNumbers = new Intl.NumberFormat(undefined, { notation: "compact" });
const relative = new Intl.RelativeTimeFormat("en");
const dates = new Intl.DateTimeFormat(undefined, { dateStyle: "medium" });
const moments = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "short" });

export const number = (value) => numbers.format(value);
export const compact = (value) => compactNumbers.format(value);
export const date = (iso) => dates.format(new Date(iso));
export const dateTime = (iso) => moments.format(new Date(iso));
export const capitalized = (text) => text[0].toUpperCase() + text.slice(1);
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
const BYTE_UNITS = ["B", "kB", "MB", "GB", "TB", "PB"];

/** "1.5 MB", in powers of 1,000. */
export function bytes(count) {
  const power = Math.floor((String(count).length - 1) / 3);
  return `${number(Number((count / 1000 ** power).toFixed(1)))} ${BYTE_UNITS[power]}`;
}

export const secondsUntil = (iso) => (new Date(iso) - Date.now()) / 1000;

/** The largest unit that `seconds` is a whole number of, and its length. */
export const wholeUnit = (seconds) => UNITS.find(([, length]) => seconds % length === 0);

/** "hour", or "15 minutes". */
export function period(seconds) {
  const [unit, length] = wholeUnit(seconds);
  return seconds === length ? unit : counted(seconds / length, unit);
}

/** "2 hours ago" or "in 3 days", with the exact time on hover. */
export function timeAgo(iso) {
  const seconds = secondsUntil(iso);
  const [unit, length] = UNITS.find(([, each]) => Math.abs(seconds) >= each) ?? UNITS[3];
  let text = capitalized(relative.format(Math.round(seconds / length), unit));
  if (seconds > -60 && seconds < 5) text = "Just now";
  else if (Math.abs(seconds) > 31 * 86400) text = dates.format(new Date(iso));
  return h("time", { datetime: iso, title: dateTime(iso) }, text);
}

export function countdown(seconds) {
  const left = Math.max(0, Math.ceil(seconds));
  const parts = [Math.floor(left / 3600) % 24, Math.floor(left / 60) % 60, left % 60];
  const clock = parts.map((part) => String(part).padStart(2, "0")).join(":");
  return left >= 86400 ? `${Math.floor(left / 86400)}d ${clock}` : clock;
}

/** A time as <input type="datetime-local"> takes it. */
export function localInput(iso) {
  const moment = new Date(iso);
  return new Date(moment - moment.getTimezoneOffset() * 60000).toISOString().slice(0, 16);
}
