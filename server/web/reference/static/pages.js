import { audienceOf } from "./audience.js";
import { code, h, inline, paragraphs, section } from "./dom.js";
import { errorList, reasonsFor, reasonsOf } from "./errors.js";
import { eventsSection } from "./events.js";
import { fieldList } from "./fields.js";
import { inputOf, recordsOf, typeName } from "./schema.js";
import { snippetPanel } from "./snippet-panel.js";
import { LANGUAGES } from "./snippets.js";
import { tryIt } from "./try-it.js";

const ABOUT_COST =
  "A call spends 1 unit from each limit that counts it, unless its page shows another cost. A call that is " +
  "not metered counts against the key's own limits alone: it spends nothing of the plan or the credits, " +
  "and is not billed.";

const SPANS = [
  [86400, "day"],
  [3600, "hour"],
  [60, "minute"],
  [1, "second"],
];

const scopesOf = (api) => new Map(Object.entries(api.info["x-scopes"] ?? {}));
const row = (name, text) => h("li", h("div.signature", code(name)), h("p", text));
const linkedRow = ({ name, summary }) => row(h("a", { href: `#${name}` }, name), inline(summary));
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

function sdkSection(audience) {
  const { sdk, urlVariable, variables } = audience;
  const lines = [LANGUAGES.Python, LANGUAGES.TypeScript].map(({ install }) => install(audience));
  const names = [urlVariable, ...Object.values(variables)].map((name) => `\`${name}\``);
  const read = new Intl.ListFormat("en-GB").format(names);
  return section(
    "SDKs",
    h("div.snippet", lines.map((line) => h("pre.install", line))),
    h("p", inline(`The package is \`${sdk.name}\`. Both clients read ${read}.`)),
  );
}

export function overviewPage(api) {
  const audience = audienceOf(api);
  const routes = Object.entries(audience.routes).map(([route, text]) => row(route, text));
  const open = api.methods.filter((method) => method["x-public"] && !method["x-session-only"]);
  const scopes = [...scopesOf(api)].map(([scope, text]) => row(scope, text));
  return h(
    "article",
    { class: "overview" },
    h("h1", `${api.info.title} ${api.info.version}`),
    h("p", `This API has ${api.methods.length} procedures. ${api.info.description}`),
    !audience.isOperator && h("p", audience.aboutOrganization),
    section("Routes", h("ul.rows", routes)),
    open.length > 0 && section("No key needed", h("ul.rows", open.map(linkedRow))),
    eventsSection(api),
    scopes.length > 0 && section("Scopes", h("ul.rows", scopes)),
    !audience.isOperator && section("Cost", h("p", ABOUT_COST)),
    sdkSection(audience),
    section(
      "Errors",
      h("p", inline("Every error has a `message`, and one of these as its `data.reason`.")),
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
  const aboutScope = !method["x-public"] && scopesOf(api).get(method["x-scope"]);
  const facts = h(
    "div",
    {},
    aboutScope && section("Scope", h("ul.rows", row(method["x-scope"], aboutScope))),
    section(
      "Input",
      method.params.length > 0 ? fieldList(inputOf(method), named, true) : h("p", "None."),
    ),
    section(
      kind === "subscription" ? "Events" : "Result",
      h("p.type", typeName(result, named)),
      recordsOf(result, named).map((record) => fieldList(record, named, false)),
    ),
    section(
      "Errors",
      errorList(reasonsFor(method, audience), api),
      h("p", h("a", { href: "#overview" }, "The overview"), " lists every reason."),
    ),
  );
  return h(
    "article",
    {},
    h("h1", method.name),
    h("p.badges", h("span", { class: `badge ${kind}` }, kind), badges),
    h("div.description", paragraphs(method.description)),
    h("div.columns", facts, !method["x-session-only"] && workbench(method, named, audience, leaving)),
  );
}

function badge(...words) {
  return h("span.badge", words);
}

function access(method) {
  const scope = method["x-scope"];
  if (method["x-session-only"])
    return [badge("dashboard only: refuses keys"), scope && badge("scope ", code(scope))];
  if (method["x-public"]) return [badge("no key needed"), addressLimit(method["x-address-limit"])];
  return scope ? badge("scope ", code(scope)) : badge("any valid key");
}

function addressLimit(limit) {
  if (!limit) return null;
  const [length, unit] = SPANS.find(([each]) => limit.seconds % each === 0);
  const span = limit.seconds === length ? unit : counted(limit.seconds / length, unit);
  return badge(`${counted(limit.max, "call")} per ${span} from each address`);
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
  return h("div.workbench", snippets.element, tryIt(method, audience, example, snippets.show, leaving));
}
