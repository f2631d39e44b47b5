/** Calls and batches over JSON-RPC, and subscriptions over server-sent events. */
import { TenantRpcError } from "./errors.js";
import { type ErrorClasses } from "./http.js";
import { type Plan, type Plans } from "./json.js";
import type { CallOptions, ClientOptions } from "./options.js";
export interface Procedure {
    name: string;
    kind: "query" | "mutation" | "subscription";
    plan: Plan;
    inputPlan?: Plan;
    nextCursor?: string;
    frequent?: boolean;
}
/** One call of a batch, not yet sent. */
export declare class Call<Result> {
    readonly resultType?: Result;
    readonly procedure: Procedure;
    readonly params: string;
    constructor(procedure: Procedure, params: unknown, plans: Plans);
}
export type Outcome<Result> = {
    status: "fulfilled";
    value: Result;
} | {
    status: "rejected";
    reason: TenantRpcError;
};
export type Outcomes<Calls> = {
    -readonly [At in keyof Calls]: Calls[At] extends Call<infer Result> ? Outcome<Result> : never;
};
export declare class Sender {
    #private;
    constructor(options: ClientOptions, plans: Plans, errors: ErrorClasses, route?: import("./options.js").Route);
    call<Result>(procedure: Procedure, params: unknown, options?: CallOptions): Promise<Result>;
    batch<Calls extends readonly Call<unknown>[]>(calls: Calls, options?: CallOptions): Promise<Outcomes<Calls>>;
    iterate<Item>(procedure: Procedure, params: object | undefined, options?: CallOptions): AsyncGenerator<Item, void>;
    stream<Event>(procedure: Procedure, params: unknown, options?: CallOptions): AsyncGenerator<Event, void>;
}
