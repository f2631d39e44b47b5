/** Which calls of a request are sent again, and when. */
import { type TenantRpcError } from "./errors.js";
import { type Limits } from "./options.js";
/**
 * A request's only mutation carries an Idempotency-Key. If it may have run, it is sent again only once the server has
 * said that it will know the repeat. Where no reply came to say so, a GET asks.
 */
export declare class Retries {
    #private;
    readonly idempotencyKey: string;
    /** Whether a mutation has failed in a way that leaves open whether it ran. */
    mayHaveRun: boolean;
    constructor(limits: Limits, idempotencyKey: string | undefined);
    get mustAsk(): boolean;
    noteReply(response: Response): void;
    /** Milliseconds before the call is sent again, or undefined to give up. */
    waitToRepeat(error: TenantRpcError, kind: string, isKeyed: boolean): number | undefined;
    /** Counts a request that has failed. Waiting for the first call's end uses up no retry. */
    count(errors: TenantRpcError[]): void;
    /** Milliseconds before a server that was down is asked again, or undefined to give up. */
    waitToAskAgain(): number | undefined;
}
