/** One HTTP request with its time-out, and what may go wrong with it. */
import { ApiError, type TenantRpcError } from "./errors.js";
export type ErrorClasses = ReadonlyMap<string, typeof ApiError>;
export declare class Attempt {
    #private;
    constructor(url: string, timeoutMs: number, caller: AbortSignal | undefined);
    get signal(): AbortSignal;
    /** Runs one step of I/O under the time-out. */
    step<T>(run: () => Promise<T>): Promise<T>;
    /** Hangs up, unless the reply was read to its end. */
    end(): void;
}
export declare function sleep(ms: number, signal: AbortSignal | undefined): Promise<void>;
/** The error that a JSON-RPC or tRPC error object stands for, or one that says that it is none of ours. */
export declare function refusal(error: unknown, response: Response, classes: ErrorClasses): TenantRpcError;
