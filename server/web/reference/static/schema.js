// Reading the JSON Schemas of an OpenRPC document. `named` is its `components.schemas`.

const referenceName = (schema) => schema.$ref?.split("/").pop();
const choicesOf = (schema) => schema.anyOf ?? schema.oneOf;

/** A method's params, as the schema of one object. */
export function inputOf(method) {
  return {
    type: "object",
    properties: Object.fromEntries(
      method.params.map(({ name, schema, description }) => [name, { ...schema, description }]),
    ),
    required: method.params.filter((param) => param.required).map((param) => param.name),
  };
}

/** Each shape that a value may have, with references followed and unions spread. */
export function shapesOf(schema, named, within = []) {
  const name = referenceName(schema ?? {});
  if (name) return within.includes(name) ? [] : shapesOf(named[name], named, [...within, name]);
  return choicesOf(schema ?? {})?.flatMap((choice) => shapesOf(choice, named, within)) ?? [schema ?? {}];
}

/** The objects with fields that a value is or holds. */
export function recordsOf(schema, named, seen = new Set()) {
  return shapesOf(schema, named).flatMap((shape) => {
    if (seen.has(shape)) return [];
    seen.add(shape);
    if (shape.properties) return [shape];
    const inner = shape.prefixItems ?? [shape.items ?? shape.additionalProperties];
    return inner.filter(Boolean).flatMap((each) => recordsOf(each, named, seen));
  });
}

export function typeName(schema, named) {
  const name = referenceName(schema);
  if (name) return named[name].enum ? typeName(named[name], named) : name;
  const list = (schemas) => schemas.map((each) => typeName(each, named));
  if (choicesOf(schema)) return [...new Set(list(choicesOf(schema)))].join(" | ");
  if ("const" in Object(schema)) return JSON.stringify(schema.const);
  if (schema.enum) return schema.enum.map((value) => JSON.stringify(value)).join(" | ");
  if (schema.prefixItems) return `[${list(schema.prefixItems).join(", ")}]`;
  if (schema.type === "array") {
    const item = typeName(schema.items ?? {}, named);
    return item.includes(" | ") ? `(${item})[]` : `${item}[]`;
  }
  if (schema.additionalProperties instanceof Object) {
    return `{ string: ${typeName(schema.additionalProperties, named)} }`;
  }
  return schema.format ?? schema.type ?? "any";
}

const BOUNDS = {
  minimum: (value) => `≥ ${value}`,
  exclusiveMinimum: (value) => `> ${value}`,
  maximum: (value) => `≤ ${value}`,
  exclusiveMaximum: (value) => `< ${value}`,
  minLength: (value) => `length ≥ ${value}`,
  maxLength: (value) => `length ≤ ${value}`,
  minItems: (value) => `items ≥ ${value}`,
  maxItems: (value) => `items ≤ ${value}`,
};

/** What an input must keep to, and its default. */
export function rulesOf(schema, named) {
  const bounds = shapesOf(schema, named).flatMap((shape) =>
    Object.keys(BOUNDS)
      .filter((keyword) => shape[keyword] !== undefined)
      .map((keyword) => BOUNDS[keyword](shape[keyword].toLocaleString("en-US"))),
  );
  const fallback = schema.default ?? null;
  return fallback === null ? bounds : [`default ${JSON.stringify(fallback)}`, ...bounds];
}
