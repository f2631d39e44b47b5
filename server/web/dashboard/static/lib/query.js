// What follows the "?" in a page's address. Filters live there, so a reload, Back and a link all keep them.

export const readQuery = () => new URLSearchParams(location.hash.split("?")[1]);

/** Sets the given names, and removes those with no value. The page is not drawn again. */
export function writeQuery(values) {
  const query = readQuery();
  for (const [name, value] of Object.entries(values)) {
    if (value) query.set(name, value);
    else query.delete(name);
  }
  history.replaceState(history.state, "", withQuery(location.hash.split("?")[0], query));
}

export const withQuery = (address, query) => (query.size ? `${address}?${query}` : address);

/** The text if it is a real date, as <input type="date"> writes one, and otherwise "". */
export function validDate(text) {
  const moment = new Date(`${text}T00:00Z`);
  return moment >= 0 && moment.toISOString().slice(0, 10) === text && text < "9999" ? text : "";
}
