import { audienceOf } from "./audience.js";
import { code, h, inline, paragraphs, section } from "./dom.js";
import { errorList, reasonsFor, reasonsOf } from "./errors.js";
import { fieldList } from "./fields.js";
import { inputOf, recordsOf, typeName } from "./schema.js";
import { snippetPanel } from "./snippet-panel.js";
import { tryIt } from "./try-it.js";

const ABOUT_COST =
  "A call spends 1 unit from each limit that counts it, unless its page shows another cost. A call that is " +
  "not metered counts against the key's own limits alone: it spends nothing of the plan or the credits, " +
  "and is not billed.";

export function overviewPage(api) {
  const audience = audienceOf(api);
  const routes = Object.entries(audience.routes).map(([route, text]) =>
    h("li", {}, h("div", { class: "signature" }, code(route)), h("p", {}, text)),
  );
  const source = new URL("openrpc.json", document.baseURI);
  const generating = `tenantrpc sdk python --from ${source} --out ${audience.sdkFolder}`;
  const variables = new Intl.ListFormat("en-GB").format(
    ["TENANTRPC_URL", ...Object.values(audience.variables)].map((name) => `\`${name}\``),
  );
  return h(
    "article",
    { class: "overview" },
    h("h1", {}, `${api.info.title} ${api.info.version}`),
    h("p", {}, `This API has ${api.methods.length} procedures. ${api.info.description}`),
    section("Routes", h("ul", { class: "rows" }, routes)),
    !audience.isOperator && section("Cost", h("p", {}, ABOUT_COST)),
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
  const audience = audienceOf(api);
  const kind = method["x-kind"];
  const result = method.result.schema;
  const badges = audience.isOperator ? badge("operator key") : [access(method), cost(method)];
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
      errorList(reasonsFor(method, audience), api),
      h("p", {}, h("a", { href: "#overview" }, "The overview"), " lists every reason."),
    ),
  );
  return h(
    "article",
    {},
    h("h1", {}, method.name),
    h("p", { class: "badges" }, h("span", { class: `badge ${kind}` }, kind), badges),
    h("div", { class: "description" }, paragraphs(method.description)),
    h("div", { class: "columns" }, facts, !method["x-session-only"] && workbench(method, named, audience, leaving)),
  );
}

function badge(...words) {
  return h("span", { class: "badge" }, words);
}

function access(method) {
  const scope = method["x-scope"];
  if (method["x-session-only"])
    return [badge("dashboard only: refuses keys"), scope && badge("scope ", code(scope))];
  if (method["x-public"]) return badge("no key needed");
  return scope ? badge("scope ", code(scope)) : badge("any valid key");
}

function cost({ "x-cost": units, "x-metered": metered, "x-public": isPublic }) {
  if (isPublic) return [];
  const words = units === 0 ? "costs nothing" : `costs ${units.toLocaleString("en")} units`;
  return [units !== 1 && badge(words), !metered && badge("not metered")];
}

function workbench(method, named, audience, leaving) {
  const example = Object.fromEntries(method.examples[0].params.map(({ name, value }) => [name, value]));
  const snippets = snippetPanel(method, named, audience);
  snippets.show(example);
  return h("div", { class: "workbench" }, snippets.element, tryIt(method, audience, example, snippets.show, leaving));
}
