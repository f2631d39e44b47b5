import { h } from "./dom.js";

function cell(value) {
  const text = String(value ?? "");
  // A spreadsheet runs what starts with one of these, quoted or not, also in its full-width form. Where
  // the list separator is a semicolon or a tab, a cell can start after one of those too.
  const inert = text.replace(/(^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠])/g, "$1'");
  return `"${inert.replaceAll('"', '""')}"`;
}

export function downloadCsv(name, rows) {
  // The byte-order mark makes Excel read UTF-8.
  const lines = ["\ufeff", ...rows.map((row) => `${row.map(cell).join(",")}\r\n`)];
  const url = URL.createObjectURL(new Blob(lines, { type: "text/csv" }));
  h("a", { href: url, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(url), 60000);
}
