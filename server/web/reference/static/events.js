// An app's declared events, which its customers get by webhook.
import { code, h, inline, paragraphs, section } from "./dom.js";
import { fieldList } from "./fields.js";
import { recordsOf, typeName } from "./schema.js";

const ABOUT_RECEIVING =
  "It is posted as JSON to each endpoint that subscribes to it, and signed as in Standard Webhooks. " +
  "Answer with any 2xx status. In the SDKs, `parse_event` and `parseEvent` read the body.";

/** Each with what the navigation needs. An event may share its name with a procedure, so its anchor differs. */
export const eventsOf = (api) =>
  (api["x-events"] ?? []).map((event) => ({
    ...event,
    anchor: `event:${event.name}`,
    summary: event.description.split("\n\n")[0],
    "x-kind": "event",
  }));

export function eventsSection(api) {
  const rows = eventsOf(api).map(({ name, anchor, summary }) =>
    h("li", h("div.signature", code(h("a", { href: `#${anchor}` }, name))), h("p", inline(summary))),
  );
  return rows.length > 0 && section("Webhook events", h("ul.rows", rows));
}

export function eventPage({ name, description, scope, schema, example }, api) {
  const named = api.components.schemas;
  const { data } = schema.properties;
  const isGuarded = scope && !api.info["x-operator"];
  return h(
    "article",
    {},
    h("h1", name),
    h("p.badges", h("span.badge", "webhook event"), isGuarded && h("span.badge", "scope ", code(scope))),
    h("div.description", description && paragraphs(description), h("p", inline(ABOUT_RECEIVING))),
    h(
      "div.columns",
      h(
        "div",
        section(
          "Data",
          h("p.type", typeName(data, named)),
          recordsOf(data, named).map((record) => fieldList(record, named, false)),
        ),
        section("Body", fieldList(schema, named, false)),
      ),
      h(
        "div.workbench",
        section("Example", h("div.snippet", h("pre", { tabindex: 0 }, JSON.stringify(example, null, 2)))),
      ),
    ),
  );
}
