/** Inputs as JSON, and results with their times as Dates. An integer that a number cannot hold is a bigint. */
export function isObject(value) {
    return typeof value === "object" && value !== null && !Array.isArray(value);
}
// JSON.parse and JSON.stringify know no bigint, so a large number passes through them as text after this mark.
const MARK = `number${Math.random().toString(36).slice(2)}${Math.random().toString(36).slice(2)}:`;
const MARKED = new RegExp(`"${MARK}([^"]+)"`, "g");
const ESCAPE_QUOTE_OR_NUMBER = /\\.|"|-?\d+(?:\.\d+)?(?:[eE][+-]?\d+)?/g;
const ISO_TIME = /^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(Z|[+-]\d\d:?\d\d)?$/;
export function parse(text) {
    try {
        const marked = /\d{16}/.test(text) ? markBigints(text) : text;
        if (marked.length === text.length)
            return JSON.parse(text);
        return JSON.parse(marked, (_, value) => typeof value === "string" && value.startsWith(MARK) ? BigInt(value.slice(MARK.length)) : value);
    }
    catch {
        return undefined;
    }
}
/** The server writes a float with a point or an exponent, so bare digits are an integer. */
function markBigints(text) {
    let inString = false;
    return text.replace(ESCAPE_QUOTE_OR_NUMBER, (token) => {
        if (token === '"')
            inString = !inString;
        const isBig = !inString && /^-?\d+$/.test(token) && !Number.isSafeInteger(Number(token));
        return isBig ? `"${MARK}${token}"` : token;
    });
}
export function stringify(params, plan, plans) {
    const holders = new Map();
    const text = JSON.stringify(params ?? {}, function (key, value) {
        const holder = holders.get(this);
        const path = holder?.path ? `${holder.path}.${key}` : key;
        const own = resolve(holder ? holder.planOf(key) : plan, plans);
        const given = this[key];
        const fault = faultOf(given instanceof Date ? given : value, own, Array.isArray(this));
        if (fault)
            throw new TypeError(`The input's "${path}" ${fault}.`);
        if (typeof value === "object" && value)
            holders.set(value, { path, planOf: partsOf(value, own, plans) });
        if (typeof value === "bigint")
            return MARK + value;
        // In bare digits, the server would read this float as an integer.
        return isUnsafe(value) ? MARK + value.toExponential() : value;
    });
    return text.replace(MARKED, "$1");
}
function isUnsafe(value) {
    return typeof value === "number" && Math.abs(value) > Number.MAX_SAFE_INTEGER;
}
/** Why JSON would not carry a value as it is. Most would become null or {}, which in an update clears the field. */
function faultOf(value, plan, isItem) {
    if ((typeof value === "number" || value instanceof Date) && !Number.isFinite(Number(value))) {
        return `is ${String(value)}, which JSON cannot carry`;
    }
    // From 1e21 on, a number is written with an exponent, which the server does not take for an integer.
    if (isUnsafe(value) && !plan?.float && Math.abs(value) < 1e21) {
        return "is past Number.MAX_SAFE_INTEGER, so it may have been rounded. Pass a bigint, or a decimal as a string";
    }
    if (value instanceof Map || value instanceof Set)
        return "is a Map or a Set. Pass a plain object or an array";
    if (value instanceof ArrayBuffer || ArrayBuffer.isView(value) || value instanceof Blob) {
        return "is binary. Pass a string, in base64 if the field takes that";
    }
    if (isItem && ["undefined", "function", "symbol"].includes(typeof value))
        return "has no value. Pass null for none";
    return undefined;
}
export function revive(value, given, plans) {
    const plan = resolve(given, plans);
    if (!plan)
        return value;
    if (typeof value === "string")
        return plan.time ? readTime(value) : value;
    if (typeof value !== "object" || !value)
        return value;
    const planOf = partsOf(value, plan, plans);
    if (Array.isArray(value))
        return value.map((item, at) => revive(item, planOf(String(at)), plans));
    return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, revive(item, planOf(key), plans)]));
}
/** Other text stays as it is: it is another member of a union, or a serializer's own format. */
function readTime(text) {
    const parts = ISO_TIME.exec(text);
    // Date would read a time with no zone as this machine's local time.
    const time = parts && new Date(text.replace(" ", "T") + (parts[1] ? "" : "Z"));
    return time && Number.isFinite(time.getTime()) ? time : text;
}
function resolve(plan, plans) {
    return plan?.alias ? plans.aliases[plan.alias] : plan;
}
/** The plans of an array's items, or of an object's values. */
function partsOf(value, plan, plans) {
    if (!plan)
        return () => undefined;
    if (!isObject(value))
        return (at) => plan.tuple?.[Number(at)] ?? plan.items;
    const fields = bestFit(value, plan, plans);
    return (key) => (fields ? fields.find(({ name }) => name === key)?.plan : plan.values);
}
/** The fields of the member of a union that `value` is. Undefined if it is none that this client knows. */
function bestFit(value, plan, plans) {
    const records = (plan.records ?? []).map((name) => plans.records[name] ?? []);
    if (records.length === 1 && !("values" in plan))
        return records[0];
    const has = ({ name }) => Object.hasOwn(value, name);
    const allows = (field) => (has(field) ? (field.tag?.includes(value[field.name]) ?? true) : !field.required);
    const known = (fields) => fields.filter(has).length;
    return records
        .filter((fields) => fields.every(allows) && (!("values" in plan) || known(fields) === Object.keys(value).length))
        .sort((one, other) => known(other) - known(one))[0];
}
