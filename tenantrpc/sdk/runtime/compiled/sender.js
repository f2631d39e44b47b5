/** Calls and batches over JSON-RPC, and subscriptions over server-sent events. */
import { TenantRpcError, TransportError } from "./errors.js";
import { readEvents } from "./events.js";
import { Attempt, refusal, sleep } from "./http.js";
import { isObject, parse, revive, stringify } from "./json.js";
import { readHeaders, readLimits, readUrl, ROUTE, waitBeforeRetry } from "./options.js";
import { Retries } from "./retries.js";
/** One call of a batch, not yet sent. */
export class Call {
    procedure;
    params;
    constructor(procedure, params, plans) {
        this.procedure = procedure;
        this.params = stringify(params, procedure.inputPlan, plans);
    }
}
export class Sender {
    #url;
    #rpcPath;
    #headers;
    #limits;
    #fetch;
    #plans;
    #errors;
    #hasLoggedExpiry = false;
    constructor(options, plans, errors, route = ROUTE) {
        this.#url = readUrl(options, route);
        this.#rpcPath = route.rpcPath;
        this.#headers = readHeaders(options, route);
        this.#limits = readLimits(options);
        this.#fetch = options.fetch;
        this.#plans = plans;
        this.#errors = errors;
    }
    async call(procedure, params, options) {
        const [outcome] = await this.batch([new Call(procedure, params, this.#plans)], options);
        if (outcome.status === "rejected")
            throw outcome.reason;
        return outcome.value;
    }
    async batch(calls, options = {}) {
        const limits = readLimits(options, this.#limits);
        const settled = [];
        const retries = new Retries(limits, options.idempotencyKey);
        const attempt = () => new Attempt(this.#url, limits.timeoutMs, options.signal);
        while (settled.length < calls.length) {
            const sent = calls.slice(settled.length);
            const mutations = sent.filter(({ procedure }) => procedure.kind === "mutation");
            const only = mutations.length === 1 ? mutations[0] : undefined;
            const keyed = only?.procedure.frequent && !options.idempotencyKey ? undefined : only;
            const headers = keyed || options.idempotencyKey ? { "Idempotency-Key": retries.idempotencyKey } : {};
            const outcomes = await this.#send(sent, attempt(), headers, retries);
            // Only a failed tail is sent again, so that no call runs after one that was meant to follow it.
            const errors = [];
            let longest = 0;
            for (const [at, call] of [...sent.entries()].reverse()) {
                const outcome = outcomes[at];
                if (outcome?.status !== "rejected")
                    break;
                const wait = retries.waitToRepeat(outcome.reason, call.procedure.kind, call === keyed);
                if (wait === undefined)
                    break;
                longest = Math.max(longest, wait);
                errors.push(outcome.reason);
            }
            retries.count(errors);
            if (longest)
                await sleep(longest, options.signal);
            let done = sent.length - errors.length;
            if (keyed && sent.indexOf(keyed) >= done && !(await this.#isRepeatKnown(attempt, headers, retries, options.signal))) {
                done = sent.indexOf(keyed) + 1;
            }
            settled.push(...outcomes.slice(0, done));
        }
        return settled;
    }
    async *iterate(procedure, params, options) {
        let input = { ...params };
        for (;;) {
            const page = await this.call(procedure, input, options);
            yield* page.items;
            const cursor = page[procedure.nextCursor ?? ""] ?? "";
            if (cursor === "")
                return;
            if (this.#isSame(cursor, input.cursor)) {
                throw new TransportError(`${procedure.name} gave back the cursor that it was sent, so its pages never end.`);
            }
            input = { ...input, cursor };
        }
    }
    async *stream(procedure, params, options = {}) {
        const limits = readLimits(options, this.#limits);
        const body = stringify(params, procedure.inputPlan, this.#plans);
        let lastId = "";
        let began = false;
        for (let retries = 0;; retries++) {
            const attempt = new Attempt(this.#url, limits.timeoutMs, options.signal);
            let wait;
            try {
                const [response, stream] = await this.#open(procedure, body, lastId, attempt);
                for await (const { type, id, data } of readEvents(stream, attempt)) {
                    lastId = id || lastId;
                    if (type === "return")
                        return;
                    if (type === "serialized-error")
                        throw refusal(parse(data), response, this.#errors);
                    if (type !== "message")
                        continue;
                    const event = parse(data);
                    if (event === undefined)
                        throw refusal(undefined, response, this.#errors);
                    [began, retries] = [true, 0];
                    yield revive(event, procedure.plan, this.#plans);
                    options.signal?.throwIfAborted();
                }
                throw new TransportError(`The stream of ${procedure.name} was cut off before its end.`);
            }
            catch (error) {
                if (!(error instanceof TenantRpcError) || (began && !lastId))
                    throw error;
                // A subscription may write. Only with an event's id can the server tell a repeat from a new call.
                const resumes = lastId !== "" && (error instanceof TransportError || error.httpStatus === 503);
                wait = waitBeforeRetry(error, retries, resumes, limits);
                if (wait === undefined)
                    throw error;
            }
            finally {
                attempt.end();
            }
            await sleep(wait, options.signal);
        }
    }
    #isSame(cursor, other) {
        const plan = { float: true };
        return stringify(cursor, plan, this.#plans) === stringify(other, plan, this.#plans);
    }
    async #open(procedure, body, lastId, attempt) {
        const headers = { Accept: "text/event-stream", ...(lastId && { "Last-Event-ID": lastId }) };
        const response = await attempt.step(() => this.#request(`/trpc/${procedure.name}`, body, attempt, headers));
        if (!response.ok || !response.body || !response.headers.get("Content-Type")?.includes(headers.Accept)) {
            throw this.#refusal(parse(await attempt.step(() => response.text())), response);
        }
        return [response, response.body];
    }
    async #isRepeatKnown(newAttempt, headers, retries, signal) {
        while (retries.mustAsk) {
            const attempt = newAttempt();
            try {
                const response = await attempt.step(() => this.#request(this.#rpcPath, undefined, attempt, headers));
                retries.noteReply(response);
                if (!retries.mustAsk || response.status < 500)
                    break;
            }
            catch (error) {
                if (!(error instanceof TransportError))
                    throw error;
            }
            finally {
                attempt.end();
            }
            const wait = retries.waitToAskAgain();
            if (wait === undefined)
                break;
            await sleep(wait, signal);
        }
        return !retries.mustAsk;
    }
    async #send(calls, attempt, headers, retries) {
        const entries = calls.map(({ procedure, params }, id) => `{"jsonrpc":"2.0","id":${id},"method":"${procedure.name}","params":${params}}`);
        try {
            const [response, body] = await attempt.step(async () => {
                const text = calls.length === 1 ? entries.join() : `[${entries.join()}]`;
                const response = await this.#request(this.#rpcPath, text, attempt, headers);
                retries.noteReply(response);
                return [response, parse(await response.text())];
            });
            return calls.map(({ procedure }, id) => {
                const reply = Array.isArray(body) ? body.find((each) => each?.id === id) : body;
                return isObject(reply) && reply["id"] === id && "result" in reply
                    ? { status: "fulfilled", value: revive(reply["result"], procedure.plan, this.#plans) }
                    : { status: "rejected", reason: this.#refusal(reply, response) };
            });
        }
        catch (error) {
            if (!(error instanceof TransportError))
                throw error;
            const reason = retries.mayHaveRun && !error.sent ? new TransportError(error.message, { cause: error.cause }) : error;
            return calls.map(() => ({ status: "rejected", reason }));
        }
        finally {
            attempt.end();
        }
    }
    async #request(path, body, attempt, headers) {
        const response = await (this.#fetch ?? fetch)(this.#url + path, {
            ...(body !== undefined && { method: "POST", body }),
            headers: { ...this.#headers, ...headers },
            signal: attempt.signal,
            // A redirect would hand the key to wherever it points.
            redirect: "manual",
        });
        const expiry = response.headers.get("X-Key-Expires-At");
        if (expiry && !this.#hasLoggedExpiry) {
            this.#hasLoggedExpiry = true;
            console.warn(`The API key for ${this.#url} stops working at ${expiry}. Replace it before then.`);
        }
        return response;
    }
    #refusal(reply, response) {
        return refusal(isObject(reply) ? reply["error"] : undefined, response, this.#errors);
    }
}
