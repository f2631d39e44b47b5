/** Which calls of a request are sent again, and when. */
import { ApiError, TransportError } from "./errors.js";
import { didNotRun, waitBeforeRetry } from "./options.js";
/**
 * A request's only mutation carries an Idempotency-Key. If it may have run, it is sent again only once the server has
 * said that it will know the repeat. Where no reply came to say so, a GET asks.
 */
export class Retries {
    idempotencyKey;
    /** Whether a mutation has failed in a way that leaves open whether it ran. */
    mayHaveRun = false;
    #limits;
    #beganAt = performance.now();
    #count = 0;
    #isHonored = false;
    #waitedForFirst = 0;
    constructor(limits, idempotencyKey) {
        if (idempotencyKey !== undefined && !/^[!-~]{1,255}$/.test(idempotencyKey)) {
            throw new TypeError("idempotencyKey takes 1 to 255 ASCII characters, with no space.");
        }
        this.#limits = limits;
        // A page that is served over plain HTTP has no crypto.randomUUID.
        const random = () => [...crypto.getRandomValues(new Uint32Array(4))].map((part) => part.toString(16)).join("-");
        this.idempotencyKey = idempotencyKey ?? random();
    }
    get mustAsk() {
        return this.mayHaveRun && !this.#isHonored;
    }
    noteReply(response) {
        const seconds = Number(response.headers.get("Idempotency-Window") ?? -1);
        this.#isHonored ||= performance.now() - this.#beganAt <= seconds * 1000;
    }
    /** Milliseconds before the call is sent again, or undefined to give up. */
    waitToRepeat(error, kind, isKeyed) {
        const limits = this.#limits;
        if (isStillRunning(error)) {
            const pause = (error.retryAfterSeconds ?? 1) * 1000;
            this.#waitedForFirst += pause;
            return limits.maxRetries && this.#waitedForFirst <= limits.maxRetryWaitMs ? pause : undefined;
        }
        if (!isKeyed || didNotRun(error))
            return waitBeforeRetry(error, this.#count, kind === "query", limits);
        if (error instanceof ApiError && !(this.#isHonored && error.httpStatus === 503))
            return undefined;
        const wait = waitBeforeRetry(error, this.#count, true, limits);
        this.mayHaveRun ||= wait !== undefined;
        return wait;
    }
    /** Counts a request that has failed. Waiting for the first call's end uses up no retry. */
    count(errors) {
        if (!errors.some(isStillRunning))
            this.#count++;
    }
    /** Milliseconds before a server that was down is asked again, or undefined to give up. */
    waitToAskAgain() {
        return waitBeforeRetry(new TransportError(""), this.#count++, true, this.#limits);
    }
}
function isStillRunning(error) {
    return error instanceof ApiError && error.reason === "IDEMPOTENCY_IN_PROGRESS";
}
