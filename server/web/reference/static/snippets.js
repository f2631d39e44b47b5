// One call, written out for curl and for each SDK.

import { inputOf, shapesOf } from "./schema.js";
import { requestFor } from "./transport.js";

const PYTHON_KEYWORDS = new Set(
  `and as assert async await break class continue def del elif else except finally for from global if import
  in is lambda nonlocal not or pass raise return try while with yield`.split(/\s+/),
);
const PYTHON_CONSTANTS = { true: "True", false: "False", null: "None" };
const PYTHON_TYPES = {
  "date-time": ["from datetime import datetime", "datetime.fromisoformat"],
  date: ["from datetime import date", "date.fromisoformat"],
  uuid: ["from uuid import UUID", "UUID"],
};
// Names that each SDK's client has already. A namespace of such a name gets an underscore.
const OF_PYTHONS_CLIENT = ["batch", "close", "send", "with_options"];
const OF_TYPESCRIPTS_CLIENT = ["batch", "constructor", "then"];
const LONGEST_LINE = 44;

function pythonName(name) {
  const snake = name
    .replace(/(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})/g, "_")
    .toLowerCase()
    .replace(/[^\p{ID_Continue}]/gu, "_")
    .replace(/^_+|_+$/g, "");
  if (!/^\p{ID_Start}/u.test(snake)) return `field_${snake}`;
  return PYTHON_KEYWORDS.has(snake) ? `${snake}_` : snake;
}

const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;
const pathOf = ([first, ...rest], taken) => [taken.includes(first) ? `${first}_` : first, ...rest].join(".");

function enclose(open, items, close, indent, padding = "") {
  const line = items.join(", ");
  if (line.length <= LONGEST_LINE && !line.includes("\n")) {
    return line ? open + padding + line + padding + close : open + close;
  }
  return `${open}\n${items.map((item) => `${indent}${item.replaceAll("\n", `\n${indent}`)},\n`).join("")}${close}`;
}

/** `value` in a language. The schema tells a time from text, and a field's name from a client's own key. */
function literal(value, schema, named, language) {
  const shapes = shapesOf(schema, named);
  const inner = (item, itemSchema) => literal(item, itemSchema, named, language);
  if (Array.isArray(value)) {
    const itemSchema = shapes.find((shape) => shape.items)?.items;
    return enclose(
      "[",
      value.map((item) => inner(item, itemSchema)),
      "]",
      language.indent,
    );
  }
  if (value instanceof Object) {
    const members = Object.entries(value).map(([name, item]) => {
      const record = shapes.find((shape) => Object.hasOwn(shape.properties ?? {}, name));
      const itemSchema = record?.properties[name] ?? shapes[0]?.additionalProperties;
      return `${language.key(name, Boolean(record))}: ${inner(item, itemSchema)}`;
    });
    return enclose("{", members, "}", language.indent, language.padding);
  }
  return language.scalar(value, typeof value === "string" && shapes.find((shape) => shape.format)?.format);
}

function python(method, params, named, audience) {
  const imports = new Set();
  const language = {
    indent: "    ",
    key: (name, isField) => JSON.stringify(isField ? pythonName(name) : name),
    scalar(value, format) {
      const text = JSON.stringify(value);
      if (!Object.hasOwn(PYTHON_TYPES, format)) return PYTHON_CONSTANTS[text] ?? text;
      imports.add(PYTHON_TYPES[format][0]);
      return `${PYTHON_TYPES[format][1]}(${text})`;
    },
  };
  const { properties } = inputOf(method);
  const keywords = Object.entries(params).map(
    ([name, value]) => `${pythonName(name)}=${literal(value, properties[name], named, language)}`,
  );
  const path = pathOf(method.name.split(".").map(pythonName), OF_PYTHONS_CLIENT);
  const call = `client.${path}${enclose("(", keywords, ")", language.indent)}`;
  const use =
    method["x-kind"] === "subscription" ? `for event in ${call}:\n    print(event)` : `result = ${call}\nprint(result)`;
  const module = audience.sdk.name.replaceAll("-", "_");
  return [...imports, `from ${module} import Client`, "", `client = Client(url="${audience.server}")`, use].join("\n");
}

function typescript(method, params, named, audience) {
  const language = {
    indent: "  ",
    padding: " ",
    key: (name) => (/^[A-Za-z]\w*$/.test(name) ? name : JSON.stringify(name)),
    scalar: (value, format) =>
      format === "date-time" ? `new Date(${JSON.stringify(value)})` : JSON.stringify(value),
  };
  const input = Object.keys(params).length > 0 ? literal(params, inputOf(method), named, language) : "";
  const call = `client.${pathOf(method.name.split("."), OF_TYPESCRIPTS_CLIENT)}(${input})`;
  const use =
    method["x-kind"] === "subscription"
      ? `for await (const event of ${call}) {\n  console.log(event);\n}`
      : `const result = await ${call};\nconsole.log(result);`;
  const client = `const client = new Client({ url: "${audience.server}" });`;
  return [`import { Client } from "${audience.sdk.name}";`, "", client, use].join("\n");
}

function curl(method, params, _named, audience) {
  const { url, body } = requestFor(method, JSON.stringify(params));
  const keyed = Object.entries(audience.variables).map(([header, variable]) => `-H "${header}: $${variable}"`);
  return [
    `curl ${method["x-kind"] === "subscription" ? "-N " : ""}${quoted(url)}`,
    ...(method["x-public"] ? [] : keyed),
    '-H "Content-Type: application/json"',
    `-d ${quoted(body.replace(/^(\{"jsonrpc".*?,)(?="params")/, "$1\n       "))}`,
  ].join(" \\\n  ");
}

/** The server hands out the tenants' SDKs. The operator generates their own. */
function installer(language, archive, served, fromFolder) {
  return ({ isOperator, server, sdk }) => {
    if (!isOperator) return `${served} ${quoted(`${server}/sdk/${archive}`)}`;
    const source = quoted(`${server}/operator/openrpc.json`);
    const folder = `./operator-${language}`;
    return `tenantrpc sdk ${language} --from ${source} --out ${folder}${sdk.nameFlag}\n${fromFolder(folder)}`;
  };
}

export const LANGUAGES = {
  curl: { write: curl },
  Python: {
    write: python,
    install: installer("python", "python.tar.gz", "pip install", (folder) => `pip install ${folder}`),
    running: "Save the code as `call.py`, and run `python call.py`.",
  },
  TypeScript: {
    write: typescript,
    install: installer(
      "typescript",
      "typescript.tgz",
      "npm install",
      (folder) => `npm install "./$(npm pack --silent ${folder})"`,
    ),
    running: "Save the code as `call.mjs`, and run `node call.mjs`. It is valid TypeScript too.",
  },
};
