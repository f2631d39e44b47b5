// Tells a secret from other text, so that one which is pasted in is neither stored nor sent.

const OUR_KEY = /[A-Za-z][A-Za-z0-9]{0,15}_(?:admin|partner|member|operator)_(?:live|test)_[0-9A-Za-z]{8}/;
const OUR_ID = /^[a-z]{3}_[0-9a-f]{1,26}$/;
const TOKEN = /[\w+/=~-]{16,}/g;
const UUID = /[0-9a-f]{8}(?:-[0-9a-f]{4}){3}/i;
// What names are made of: "billing", "EU", "Server", "2026".
const WORD = /[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+/g;
const PUBLIC_PREFIX = /^(?:[a-z]{1,8}[_-]){0,2}/;
const SHOWN_OF_A_TOKEN = 4;

/** Random text falls into many short words, or is one that no language has. */
function isRandom(token) {
  if (OUR_ID.test(token)) return false;
  const isNoise = (part) => {
    const words = part.match(WORD) ?? [];
    return words.some(({ length }) => length > 20) || (words.length > 4 && part.length < 3.5 * words.length);
  };
  return UUID.test(token) || /[0-9a-f]{16}/i.test(token) || token.split(/[_-]/).some(isNoise);
}

/**
 * The start of the first secret in `text`, which is safe to show, or null if there is none.
 * A key of this server is known by its shape. Any other long, random word may be an imported key.
 */
export function secretStart(text) {
  const ours = text.match(OUR_KEY);
  if (ours) return ours[0];
  const token = text.match(TOKEN)?.find(isRandom);
  return token ? token.slice(0, token.match(PUBLIC_PREFIX)[0].length + SHOWN_OF_A_TOKEN) : null;
}

export const isKeyStart = (text) => text.match(OUR_KEY)?.[0] === text;

/** Narrower than `secretStart`: a long text must not be lost to a hash or a link in it. */
export const holdsCredential = (text) =>
  new RegExp(`${OUR_KEY.source}\\w|whsec_\\S|://[^/\\s@]*:[^/\\s@]+@|#/(invite|portal)/\\w`).test(text);
