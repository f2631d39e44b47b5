// The server words its errors for programmers. These sentences replace the ones that name the API's terms.

const raiseCap = (who, label) =>
  `${who} as many keys as allowed. Revoke one, or raise “${label}” in Settings.`;
const gone = (thing) => `There is no such ${thing}. It may have been removed.`;
const BLANK = "This cannot be blank.";

// Each reason has one sentence, or one for each field or setting that the error can name.
const SENTENCES = {
  AUTH_MISSING_KEY: "You are signed out. Sign in again.",
  SCOPE_MISSING: "Your role does not allow this. Ask an admin.",
  NOT_FOUND: { ids: gone("key"), ownerId: gone("member"), personaId: gone("persona") },
  KEY_LIMIT_REACHED: {
    maxKeys:
      "The organization has as many keys as its plan or its settings allow. " +
      "Revoke one, or see “Keys in total” in Settings.",
    maxKeysPerOwner: raiseCap("The owner has", "Keys for each member"),
    maxKeysPerPersona: raiseCap("The persona has", "Keys for each persona"),
  },
  CEILING_EXCEEDED: {
    role: "A key’s role cannot be above its owner’s, or above yours.",
    scopes: "You cannot manage a key with scopes that you do not hold. Ask an admin.",
    ownerId: "Only an admin may manage a key that has another owner.",
    rateLimitMax: "Only an admin may set a rate limit or a quota this high. Ask for less.",
  },
  INVALID_INPUT: {
    name: BLANK,
    title: BLANK,
    repeatOnly: "Someone else has rotated the key, or its grace is over. Cancel, and look at the key again.",
    ifStart: "The key has been rotated since this form was opened. Cancel, and look at the key again.",
    text: "Give some text, of at most 200,000 characters.",
    instructions: "Use at most 20,000 characters.",
    expiresAt: "Choose a future time within the longest lifetime that Policies allows, or create a new key.",
    metadata: 'Write a JSON object of up to 8 KiB, such as {"plan": "pro"}.',
  },
};

/** Returns the sentence for an error, or for one of its issues. The server's `message` is the fallback. */
export function sentenceFor({ reason, field, setting, message }) {
  const entry = SENTENCES[reason];
  const sentence = typeof entry === "string" ? entry : entry?.[field ?? setting];
  return sentence ?? (".?!".includes(message.at(-1)) ? message : `${message}.`);
}
