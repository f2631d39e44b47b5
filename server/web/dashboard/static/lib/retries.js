// Gives each change an Idempotency-Key, and the same one again to the retry of a change whose reply was lost.

const KEPT_MS = 10 * 60_000;
const MAY_BE_MADE = "The change may have been made all the same.";
const CHECK_FIRST =
  "An earlier attempt reached the server, and may have taken effect. Check that before you send this again.";
// What to say for each reason that leaves the outcome unknown. The key of a final one is of no more use.
const UNKNOWN = {
  NO_REPLY: {
    say: "The server could not be reached, or its reply was lost. The change may have been made. It is safe to try again.",
  },
  IDEMPOTENCY_IN_PROGRESS: { say: "The earlier attempt is still running. Try again in a moment." },
  STORE_UNAVAILABLE: {},
  INTERNAL: { isFinal: true },
  IDEMPOTENCY_INTERRUPTED: { say: CHECK_FIRST, isFinal: true },
  IDEMPOTENCY_MISMATCH: { say: CHECK_FIRST, isFinal: true },
};
// A retry that is refused for its caller says nothing of the first attempt.
const TURNED_AWAY = /^(AUTH_(SESSION_EXPIRED|MISSING_KEY)|ORG_\w+|SCOPE_MISSING|SECOND_FACTOR_REQUIRED)$/;
// These set values, so running one twice is harmless. A replay would skip it even if it had been undone since.
const SETS_VALUES = /\.(update|disableMany|enableMany)$/;

// Not randomUUID, which plain HTTP pages lack.
export const idempotencyKey = () => crypto.getRandomValues(new Uint32Array(4)).join("-");

/**
 * A retry that was edited keeps its key, so the server refuses it if the first attempt arrived.
 * A call with an `idempotencyKey` of its own is safe to edit.
 */
const subjectOf = (method, params) =>
  JSON.stringify([method, params.idempotencyKey ? params : [params.id, params.ids, params.deliveryId]]);

/** Remembers only the last change. Any other may have undone it, so its old reply would no longer be true. */
export class Retries {
  #unanswered = null;

  /** Whether the outcome of the last change is still unknown. */
  get isInDoubt() {
    return Date.now() < this.#unanswered?.until;
  }

  /** Whether this call would be the retry of one whose outcome is unknown. */
  isRetry(method, params) {
    return this.isInDoubt && this.#unanswered.subject === subjectOf(method, params);
  }

  /** Returns the call's `key`, and `end(error)`, which sets the error's `isOutcomeUnknown` and words it. */
  begin(method, params) {
    const isRetry = this.isRetry(method, params);
    const key = isRetry && !SETS_VALUES.test(method) ? this.#unanswered.key : idempotencyKey();
    const end = (error) => {
      const unknown = error && UNKNOWN[error.reason ?? "NO_REPLY"];
      const isTurnedAway = TURNED_AWAY.test(error?.reason) || error?.data.retryStrategy === "backoff";
      const isOpen = unknown ? !unknown.isFinal : isRetry && isTurnedAway;
      this.#unanswered = isOpen
        ? { subject: subjectOf(method, params), key, until: Date.now() + KEPT_MS }
        : null;
      if (!(unknown || isOpen)) return;
      error.isOutcomeUnknown = true;
      error.message = unknown?.say ?? `${error.message} ${MAY_BE_MADE}`;
    };
    return { key, end };
  }
}
