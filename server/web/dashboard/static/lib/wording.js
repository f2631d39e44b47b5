// The server words its errors for programmers. This words them for someone at a form.

const NAMES = {
  maxKeys: "“Keys in total” in Settings",
  maxKeysPerOwner: "“Keys for each member” in Settings",
  maxKeysPerPersona: "“Keys for each persona” in Settings",
  maxKeyLifetimeDays: "the longest lifetime in Policies",
  maxSecretAgeDays: "the longest age of a secret in Policies",
  disableUnusedAfterDays: "the policy on unused keys",
  allowedIps: "allowed addresses",
  expiresAt: "the expiry",
};
const NAMESPACES = "apiKeys|audit|auth|chat|members|organization|persona|session|sources|usage|webhooks";
const PROCEDURE = `(?<![\\w./:-])(?:${NAMESPACES})\\.[a-z]\\w*(?![\\w:/-]|\\.\\w)`;
const FIELD = /`([\w.]+)`|(?<![\w./:'"“-])([a-z]{2,}(?:[A-Z][a-z]+)+)(?![\w:/-]|\.\w)/g;

const grouped = (digits) => Number(digits).toLocaleString();
const spaced = (name) => name.replace(/[A-Z]/g, (letter) => ` ${letter.toLowerCase()}`);

// [what the server says, what to say instead], applied in order.
const REWORDINGS = [
  [/^Input should be greater than or equal to (\d+)/, (_, least) => `Give ${grouped(least)} or more`],
  [/^Input should be less than or equal to (\d+)/, (_, most) => `Give ${grouped(most)} or less`],
  [/^Input should be a valid (integer|number).*/, "Give a whole number"],
  [/^Input should be (a valid dictionary|an object).*/, 'Write an object such as {"plan": "pro"}'],
  [/^Input should be /, "Give "],
  [/^(String|List) should have at least 1 .*/, "This cannot be empty"],
  [/^String should have at (least|most) (\d+)/, (_, end, size) => `Use at ${end} ${grouped(size)}`],
  [/^List should have at (least|most) (\d+).*/, "Give at $1 $2"],
  [/^String should match pattern.*/, "This has a character that is not allowed, or is too long"],
  [/^Give an ISO 8601 time.*/, "Give a date and a time"],
  [/^This organization's maxKeyLifetimeDays lets a key live (\d+ days)/, "By policy, a key lives $1 at most"],
  [/^key_\w+: The key\b/, "One of the keys"],
  [/^Too many calls\. Wait for the time in Retry-After/, "Too many calls. Wait a moment"],
  [/^There is no such (.+?)\. Check the id/, "There is no such $1. It may have been removed"],
  [/^(This call needs|The caller lacks) .*scope.*/, "Your role does not allow this. Ask an admin"],
  [/ Narrow `\w+`, or call with a wider key\./, " Ask an admin."],
  [/\bthe caller does\b/g, "you do"],
  [/\bthe caller's\b(?=[,.])/g, "yours"],
  [/\bthe caller's\b/g, "your"],
  [/\bthe caller\b/g, "you"],
  [/\blooser than its own\b/, "looser than they are"],
  [/,? or null\b[^.]*/g, ""],
  [new RegExp(`the latest ${PROCEDURE}`, "g"), "the latest request"],
  [new RegExp(`,? (?:with|by|through|from|(?:and|or|then) call) ${PROCEDURE}`, "g"), ""],
  // Advice that only a program could follow.
  [new RegExp(`(?<=\\.) (?:[^.]*)(?:${PROCEDURE}|\\b[Nn]ull\\b)[^.]*\\.?`, "g"), ""],
  [new RegExp(PROCEDURE, "g"), "this step"],
  [/\bnull\b/g, "empty"],
  [FIELD, (_, quoted, bare) => NAMES[quoted ?? bare] ?? spaced(quoted ?? bare)],
  [
    /\d{4}-\d\d-\d\dT[\d:.]+Z/g,
    (iso) => new Date(iso).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" }),
  ],
  [/^the /, "The "],
  [/(?<![.?!])$/, "."],
];

export const plainly = (message) =>
  REWORDINGS.reduce((text, [pattern, instead]) => text.replace(pattern, instead), message);
