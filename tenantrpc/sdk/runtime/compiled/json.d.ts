/** Inputs as JSON, and results with their times as Dates. An integer that a number cannot hold is a bigint. */
/** What to do for each kind of JSON value. Null means nothing. */
export type Plan = {
    time?: boolean;
    float?: boolean;
    items?: Plan;
    tuple?: Plan[];
    records?: string[];
    values?: Plan;
    alias?: string;
} | null;
export interface FieldPlan {
    name: string;
    required?: boolean;
    tag?: unknown[];
    plan?: Plan;
}
export interface Plans {
    records: {
        [name: string]: FieldPlan[];
    };
    aliases: {
        [name: string]: Plan;
    };
}
type JsonObject = {
    [key: string]: unknown;
};
export declare function isObject(value: unknown): value is JsonObject;
export declare function parse(text: string): unknown;
export declare function stringify(params: unknown, plan: Plan | undefined, plans: Plans): string;
export declare function revive(value: unknown, given: Plan | undefined, plans: Plans): unknown;
export {};
