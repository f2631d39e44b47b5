/** A client's settings, and when they let a call be repeated. */
import { type TenantRpcError } from "./errors.js";
export interface Patience {
    /** The longest wait for a reply, or for the next part of a stream. 90,000 by default. */
    timeoutMs?: number | undefined;
    /** How often a call may be repeated. 2 by default. */
    maxRetries?: number | undefined;
    /** A longer Retry-After is thrown, not waited for. 60,000 by default. */
    maxRetryWaitMs?: number | undefined;
}
export interface CallOptions extends Patience {
    /** Aborting it ends the call, which throws the signal's reason. */
    signal?: AbortSignal | undefined;
    /** For one mutation that another process may repeat. Each gets a random one by default. */
    idempotencyKey?: string | undefined;
}
export interface ClientOptions extends Patience {
    /** TENANTRPC_URL by default, else the address that the README gives. */
    url?: string | undefined;
    /** A key, or in a web page a token. TENANTRPC_API_KEY by default. */
    apiKey?: string | undefined;
    /** TENANTRPC_ORG_ID by default. */
    organizationId?: string | undefined;
    fetch?: typeof fetch | undefined;
}
export type Limits = {
    [Name in keyof Patience]-?: number;
};
/** Where calls go, and which setting holds their key. */
export interface Route {
    rpcPath: string;
    keySetting: string;
}
export declare const ROUTE: Route;
export declare function readLimits(given: Patience, otherwise?: Limits): Limits;
export declare function readUrl(options: ClientOptions, route: Route): string;
export declare function readHeaders(options: ClientOptions, route: Route): {
    [name: string]: string;
};
/** Milliseconds, or undefined to give up. A call is `repeatable` if running it twice does no harm. */
export declare function waitBeforeRetry(error: TenantRpcError, retries: number, repeatable: boolean, limits: Limits): number | undefined;
export declare function didNotRun(error: TenantRpcError): boolean;
