/** Inputs as JSON, and results with their times as Dates. */

/** What to do for each kind of JSON value. Null means nothing. */
export type Plan = {
  time?: boolean;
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
  records: { [name: string]: FieldPlan[] };
  aliases: { [name: string]: Plan };
}

type JsonObject = { [key: string]: unknown };

export function isObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

export function parse(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

export function stringify(params: unknown): string {
  return JSON.stringify(params ?? {}, function (this: JsonObject, key, value: unknown) {
    // JSON would write these as null or {}, which in an update clears the field.
    const given = this[key];
    if ((typeof given === "number" || given instanceof Date) && !Number.isFinite(Number(given))) {
      throw new TypeError(`The input's "${key}" is ${String(given)}, which JSON cannot carry.`);
    }
    if (given instanceof Map || given instanceof Set) {
      throw new TypeError(`The input's "${key}" is a Map or a Set. Pass a plain object or an array.`);
    }
    return value;
  });
}

export function revive(value: unknown, given: Plan | undefined, plans: Plans): unknown {
  const plan = given?.alias ? plans.aliases[given.alias] : given;
  if (!plan) return value;
  if (typeof value === "string") return plan.time ? new Date(value) : value;
  if (Array.isArray(value)) return value.map((item, at) => revive(item, plan.tuple?.[at] ?? plan.items, plans));
  if (!isObject(value)) return value;
  const fields = bestFit(value, plan, plans);
  const planOf = (key: string) => (fields ? fields.find(({ name }) => name === key)?.plan : plan.values);
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, revive(item, planOf(key), plans)]));
}

/** The fields of the member of a union that `value` is. Undefined if it is none that this client knows. */
function bestFit(value: JsonObject, plan: NonNullable<Plan>, plans: Plans): FieldPlan[] | undefined {
  const records = (plan.records ?? []).map((name) => plans.records[name] ?? []);
  if (records.length === 1 && !("values" in plan)) return records[0];
  const has = ({ name }: FieldPlan) => Object.hasOwn(value, name);
  const allows = (field: FieldPlan) => (has(field) ? (field.tag?.includes(value[field.name]) ?? true) : !field.required);
  const known = (fields: FieldPlan[]) => fields.filter(has).length;
  return records
    .filter((fields) => fields.every(allows) && (!("values" in plan) || known(fields) === Object.keys(value).length))
    .sort((one, other) => known(other) - known(one))[0];
}
