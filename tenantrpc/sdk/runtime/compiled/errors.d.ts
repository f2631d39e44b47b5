/** What a call may throw. */
import type { Reason } from "./product.js";
export interface Issue {
    path: (string | number)[];
    message: string;
}
/** All that the server says of an error. */
export interface ErrorData {
    code: string;
    reason: Reason;
    httpStatus: number;
    retryStrategy: string;
    requestId: string;
    issues?: Issue[];
    limit?: number;
    remaining?: number;
    windowSeconds?: number;
    resetAt?: string;
    retryAfterSeconds?: number;
    [detail: string]: unknown;
}
/** The base of every error that a call throws. */
export declare class TenantRpcError extends Error {
    name: string;
    /** Finds the request in the server's log. */
    requestId: string | undefined;
    httpStatus: number | undefined;
    retryAfterSeconds: number | undefined;
}
/** The server's own refusal. A code that is newer than this client throws this class itself. */
export declare class ApiError extends TenantRpcError {
    name: string;
    readonly data: ErrorData;
    readonly code: string;
    readonly reason: Reason;
    readonly retryStrategy: string;
    /** What is wrong with each field, for INVALID_INPUT. */
    readonly issues: Issue[];
    /** When a window or a quota has room again. */
    readonly resetAt: Date | undefined;
    constructor(message: string, data: ErrorData);
}
/** No answer came that this client can read. */
export declare class TransportError extends TenantRpcError {
    name: string;
    /** False if the request never left, so that the call certainly did not run. */
    readonly sent: boolean;
    constructor(message: string, { sent, ...options }?: {
        sent?: boolean;
        cause?: unknown;
    });
}
/** The server took longer than the time-out. */
export declare class RequestTimeoutError extends TransportError {
    name: string;
}
