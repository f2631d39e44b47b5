// The search above the list of keys. Of a secret that is pasted in, only the start is sent or kept.
import { call } from "../lib/api.js";
import { isKeyStart, secretsIn } from "../lib/secrets.js";
import { slot } from "../lib/tab-memory.js";
import { input } from "../ui/form.js";

const LONGEST = 200;

/** Whether a text that looks like a secret is part of a key's name. Only its `start` is sent to find out. */
async function isInAName(text, start) {
  const found = await call("apiKeys.search", { search: start, includeRevoked: true, limit: 200 }).catch(
    () => null,
  );
  return Boolean(found?.items.some(({ name }) => name.toLowerCase().includes(text.toLowerCase())));
}

/** Starts as `query` says. `sought()` is { starts, search }: the starts of pasted secrets, or else other text. */
export function searchBox(query, signal, changed) {
  const provenName = slot("name that looks like a secret");
  const read = (text) => {
    const starts = text === provenName.read() ? [] : secretsIn(text).map(({ start }) => start);
    return { starts, search: starts.length ? "" : text.slice(0, LONGEST) };
  };
  const kept = query.getAll("key").filter(Boolean);
  let sought = kept.length
    ? { starts: kept.map((each) => read(each).starts[0] ?? each.slice(0, LONGEST)), search: "" }
    : read(query.get("search") ?? "");

  let typing;
  const settle = async () => {
    const text = element.value.trim();
    const [start] = read(text).starts;
    const isName = start && !isKeyStart(start) && (await isInAName(text, start));
    if (signal.aborted || text !== element.value.trim()) return;
    if (isName) provenName.write(text);
    sought = read(text);
    changed();
  };
  const typed = () => {
    const secrets = secretsIn(element.value);
    // Any other word stays whole, since it may be a name that is still being typed.
    const shown = secrets.map(({ start, whole }) => (isKeyStart(start) ? start : whole));
    if (secrets.some(({ start, whole }) => isKeyStart(start) && whole !== start))
      element.value = shown.join(" ");
    clearTimeout(typing);
    typing = setTimeout(settle, 200);
  };
  const element = input("search", {
    type: "search",
    value: sought.search || sought.starts.join(" "),
    placeholder: "Search, or paste a key",
    "aria-label": "Search keys",
    // A spelling service would be sent what is pasted.
    spellcheck: "false",
    oninput: typed,
  });
  return { element, sought: () => sought };
}
