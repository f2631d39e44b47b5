import { code, h, inline, paragraphs, section } from "./dom.js";
import { errorList, reasonsFor, reasonsOf } from "./errors.js";
import { fieldList } from "./fields.js";
import { inputOf, recordsOf, typeName } from "./schema.js";
import { snippetPanel } from "./snippet-panel.js";
import { tryIt } from "./try-it.js";

const ROUTES = {
  "POST /rpc": "JSON-RPC 2.0, with batches.",
  "/api/trpc/<procedure>": "tRPC, with the superjson transformer.",
  "/trpc/<procedure>": "tRPC, with no transformer. A subscription answers with server-sent events.",
};

export function overviewPage(api) {
  const routes = Object.entries(ROUTES).map(([route, text]) =>
    h("li", {}, h("div", { class: "signature" }, code(route)), h("p", {}, text)),
  );
  const generating = `tenantrpc sdk python --from ${new URL("openrpc.json", document.baseURI)} --out client`;
  const variables = "`TENANTRPC_URL`, `TENANTRPC_API_KEY` and `TENANTRPC_ORG_ID`";
  return h(
    "article",
    { class: "overview" },
    h("h1", {}, `${api.info.title} ${api.info.version}`),
    h("p", {}, `This server has ${api.methods.length} procedures. ${api.info.description}`),
    section("Routes", h("ul", { class: "rows" }, routes)),
    section(
      "SDKs",
      h("div", { class: "snippet" }, h("pre", { tabindex: 0 }, generating)),
      h("p", {}, inline(`Or \`sdk typescript\`. Both clients read ${variables}.`)),
    ),
    section(
      "Errors",
      h("p", {}, inline("Every error has a `message`, and one of these as its `data.reason`.")),
      errorList(Object.keys(reasonsOf(api)), api),
    ),
  );
}

export function procedurePage(method, api, leaving) {
  const named = api.components.schemas;
  const kind = method["x-kind"];
  const result = method.result.schema;
  const facts = h(
    "div",
    {},
    section(
      "Input",
      method.params.length > 0 ? fieldList(inputOf(method), named, true) : h("p", {}, "None."),
    ),
    section(
      kind === "subscription" ? "Events" : "Result",
      h("p", { class: "type" }, typeName(result, named)),
      recordsOf(result, named).map((record) => fieldList(record, named, false)),
    ),
    section(
      "Errors",
      errorList(reasonsFor(method), api),
      h("p", {}, h("a", { href: "#overview" }, "The overview"), " lists every reason."),
    ),
  );
  return h(
    "article",
    {},
    h("h1", {}, method.name),
    h("p", { class: "badges" }, h("span", { class: `badge ${kind}` }, kind), access(method)),
    h("div", { class: "description" }, paragraphs(method.description)),
    h("div", { class: "columns" }, facts, !method["x-session-only"] && workbench(method, named, leaving)),
  );
}

function access(method) {
  const scope = method["x-scope"];
  const badge = (...words) => h("span", { class: "badge" }, words);
  if (method["x-session-only"])
    return [badge("dashboard only: refuses keys"), scope && badge("scope ", code(scope))];
  if (method["x-public"]) return badge("no key needed");
  return scope ? badge("scope ", code(scope)) : badge("any valid key");
}

function workbench(method, named, leaving) {
  const example = Object.fromEntries(method.examples[0].params.map(({ name, value }) => [name, value]));
  const snippets = snippetPanel(method, named);
  snippets.show(example);
  return h("div", { class: "workbench" }, snippets.element, tryIt(method, example, snippets.show, leaving));
}
