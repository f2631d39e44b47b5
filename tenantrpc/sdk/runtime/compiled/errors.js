/** The base of every error that a call throws. */
export class TenantRpcError extends Error {
    name = "TenantRpcError";
    /** Finds the request in the server's log. */
    requestId;
    httpStatus;
    retryAfterSeconds;
}
/** The server's own refusal. A code that is newer than this client throws this class itself. */
export class ApiError extends TenantRpcError {
    name = "ApiError";
    data;
    code;
    reason;
    retryStrategy;
    /** What is wrong with each field, for INVALID_INPUT. */
    issues;
    /** When a window or a quota has room again. */
    resetAt;
    constructor(message, data) {
        super(message);
        this.data = data;
        this.code = data.code;
        this.reason = data.reason;
        this.requestId = data.requestId;
        this.httpStatus = data.httpStatus;
        this.retryStrategy = data.retryStrategy;
        this.retryAfterSeconds = data.retryAfterSeconds;
        this.issues = data.issues ?? [];
        this.resetAt = data.resetAt ? new Date(data.resetAt) : undefined;
    }
}
/** No answer came that this client can read. */
export class TransportError extends TenantRpcError {
    name = "TransportError";
    /** False if the request never left, so that the call certainly did not run. */
    sent;
    constructor(message, { sent = true, ...options } = {}) {
        super(message, options);
        this.sent = sent;
    }
}
/** The server took longer than the time-out. */
export class RequestTimeoutError extends TransportError {
    name = "RequestTimeoutError";
}
