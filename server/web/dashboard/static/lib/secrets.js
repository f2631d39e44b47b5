// Tells a secret from other text, so that one which is pasted in is neither stored nor sent.

const OUR_KEY = /[A-Za-z][A-Za-z0-9]{0,15}_(?:admin|partner|member|operator)_(?:live|test)_[0-9A-Za-z]{8}/;
// The rest of a key is taken with it, but not the prefix of one that follows with no space.
const OUR_KEYS = new RegExp(`(${OUR_KEY.source})(?:[0-9A-Za-z]{46}|[0-9A-Za-z]+\\b)?`, "g");
const HASHES = /(sha256:[0-9a-f]{16})[0-9a-f]*/gi;
const VARIABLE = /^[A-Z][A-Z0-9]*_\w+=(?=[^=])/;
const OUR_TOKEN = /_token_(?:live|test)_[0-9A-Za-z]{8}/;
const OUR_ID = /^[a-z]{3}_[0-9a-f]{1,26}$/;
const TOKEN = /[\w+/=~-]{16,}/g;
const UUID = /[0-9a-f]{8}(?:-[0-9a-f]{4}){3}/i;
// What names are made of: "billing", "EU", "Server", "2026".
const WORD = /[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+/g;
const PUBLIC_PREFIX = /^(?:[a-z]{1,8}[_-]){0,2}/;
const SHOWN_OF_A_TOKEN = 4;
const LONGEST_NAME = 31;
const LONG_PART = 12;
const CONSONANTS = /[^aeiouy\d]{6}/i;

/** "EU", "2" or "xq": a name has one or two, and random text has many. */
const isScrap = (word) => !/^[A-Z]?[a-z]{2,}$|^[A-Z]{4,}$/.test(word) || !/[aeiouy]/i.test(word);

/** "salesforceintegration": small letters that could be spoken, as few random ones can. */
const readsAsWords = (word) =>
  /^[A-Z]?[a-z]+$/.test(word) &&
  word.replace(/[^aeiou]/gi, "").length >= 0.3 * word.length &&
  word.replace(/[^jqxz]/gi, "").length <= 1 &&
  !/[^aeiouy]{5}|[aeiou]{4}|q[^u]|[jv][^aeiouy]/i.test(word);

/** `part` has no separator. A secret that is taken for a name is sent whole, so doubt says yes. */
function isNoise(part) {
  const words = part.match(WORD) ?? [];
  if (part.length > LONGEST_NAME || words.some((word) => word.length > 15 && !readsAsWords(word)))
    return true;
  if (words.length > 4 && part.length < 3.5 * words.length) return true;
  if (part.length < LONG_PART) return false;
  const isOneCase = !/[a-z]/.test(part) || !/[A-Z]/.test(part);
  return (
    words.some((word) => CONSONANTS.test(word)) ||
    words.filter(isScrap).length > 2 ||
    (isOneCase && words.length > 2)
  );
}

function isRandom(token) {
  if (OUR_ID.test(token)) return false;
  // LiteLLM's keys are short, and their dashes can leave parts that pass for words.
  const hasKnownShape = UUID.test(token) || /[0-9a-f]{16}/i.test(token) || /^sk-[\w-]{22}$/.test(token);
  return hasKnownShape || token.split(/[_-]/).some(isNoise);
}

/**
 * Each secret in `text`, as { start, whole }. The start is safe to show and to send.
 * Keys of this server are known by their shape, and come first. Any other long, random word may be an imported key.
 */
export function secretsIn(text) {
  const known = [...text.matchAll(OUR_KEYS), ...text.matchAll(HASHES)].map(([whole, start]) => ({
    start,
    whole,
  }));
  const words = text.replace(OUR_KEYS, " ").replace(HASHES, " ").match(TOKEN) ?? [];
  const others = words.filter(isRandom).map((word) => {
    const whole = word.replace(VARIABLE, "");
    return { start: whole.slice(0, whole.match(PUBLIC_PREFIX)[0].length + SHOWN_OF_A_TOKEN), whole };
  });
  return [...new Map([...known, ...others].map((each) => [each.start, each])).values()];
}

/** The start of the first secret in `text`, or null if there is none. */
export const secretStart = (text) => secretsIn(text)[0]?.start ?? null;

export const isKeyStart = (text) => text.match(OUR_KEY)?.[0] === text;

/** Narrower than `secretStart`: a long text must not be lost to a hash or a link in it. */
export const holdsCredential = (text) =>
  OUR_TOKEN.test(text) ||
  new RegExp(`${OUR_KEY.source}\\w|whsec_\\S|://[^/\\s@]*:[^/\\s@]+@|#/(invite|portal)/\\w`).test(text);
