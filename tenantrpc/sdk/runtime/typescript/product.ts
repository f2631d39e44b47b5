/** What differs from one product to the next. The generator writes its own in place of this file. */

export const VARIABLE_PREFIXES: [string, ...string[]] = ["TENANTRPC"];
export const DEFAULT_URL: string = "";

export type Reason = string;
