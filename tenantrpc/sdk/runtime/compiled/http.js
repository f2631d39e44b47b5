/** One HTTP request with its time-out, and what may go wrong with it. */
import { ApiError, RequestTimeoutError, TransportError } from "./errors.js";
import { isObject } from "./json.js";
// Node names the cause of a failed fetch. A browser does not, so there every request may have been sent.
const BEFORE_SENDING = ["ECONNREFUSED", "ENOTFOUND", "EAI_AGAIN", "UND_ERR_CONNECT_TIMEOUT"];
export class Attempt {
    #controller = new AbortController();
    #abort = () => this.#controller.abort();
    #url;
    #timeoutMs;
    #caller;
    constructor(url, timeoutMs, caller) {
        caller?.throwIfAborted();
        caller?.addEventListener("abort", this.#abort);
        this.#url = url;
        this.#timeoutMs = timeoutMs;
        this.#caller = caller;
    }
    get signal() {
        return this.#controller.signal;
    }
    /** Runs one step of I/O under the time-out. */
    async step(run) {
        const timer = setTimeout(this.#abort, this.#timeoutMs);
        try {
            return await run();
        }
        catch (cause) {
            this.#caller?.throwIfAborted();
            if (this.signal.aborted)
                throw new RequestTimeoutError(`${this.#url} did not answer in ${this.#timeoutMs} ms.`);
            const inner = cause?.cause;
            const sent = inner?.syscall !== "connect" && !BEFORE_SENDING.includes(inner?.code ?? "");
            const what = sent ? "Lost the connection to" : "Cannot connect to";
            throw new TransportError(`${what} ${this.#url}: ${inner?.code ?? String(cause)}`, { sent, cause });
        }
        finally {
            clearTimeout(timer);
        }
    }
    /** Hangs up, unless the reply was read to its end. */
    end() {
        this.#caller?.removeEventListener("abort", this.#abort);
        this.#abort();
    }
}
export function sleep(ms, signal) {
    return new Promise((resolve) => {
        const wake = () => {
            clearTimeout(timer);
            signal?.removeEventListener("abort", wake);
            resolve();
        };
        const timer = setTimeout(wake, signal?.aborted ? 0 : ms);
        signal?.addEventListener("abort", wake);
    });
}
/** The error that a JSON-RPC or tRPC error object stands for, or one that says that it is none of ours. */
export function refusal(error, response, classes) {
    const { message, data } = isObject(error) ? error : {};
    let found;
    if (typeof message === "string" && isObject(data) && typeof data["code"] === "string" && data["reason"]) {
        found = new (classes.get(data["code"]) ?? ApiError)(message, data);
    }
    else {
        found = new TransportError(`${response.url} answered with status ${response.status}, and not as this API's server does. ` +
            "Check the URL, and any proxy on the way.");
        found.httpStatus = response.status;
        found.requestId = response.headers.get("X-Request-ID") ?? undefined;
    }
    if (!response.ok)
        found.retryAfterSeconds ??= retryAfter(response.headers.get("Retry-After") ?? "");
    return found;
}
function retryAfter(header) {
    const seconds = /^\d+$/.test(header) ? Number(header) : (Date.parse(header) - Date.now()) / 1000;
    return Number.isNaN(seconds) ? undefined : Math.max(0, seconds);
}
