// What an answer's bubble holds.
import { keeps } from "../lib/app.js";
import { h } from "../lib/dom.js";
import { counted } from "../lib/format.js";
import { can } from "../lib/session.js";
import { badge } from "../ui/parts.js";
import { attempt } from "../ui/toast.js";
import { prose, readSource } from "./reading.js";

function citationLink(personaId, citation) {
  if (!(keeps("sources") && can("sources:read"))) return h("span.citation", { dir: "auto" }, citation.title);
  const onclick = (event) => {
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    // Following the address would draw the page again, and cut off an answer that is being written.
    event.preventDefault();
    attempt(() => readSource(citation));
  };
  const href = `#/personas/${personaId}?source=${citation.sourceId}`;
  return h("a.citation", { href, onclick, dir: "auto" }, citation.title);
}

export function answerContent(personaId, { mode, content, citations, truncated }) {
  const link = (citation) => citationLink(personaId, citation);
  const passage = (citation) => h("div.passage", link(citation), citation.text && prose(citation.text));
  const fold = (label, folded) => folded.length > 0 && h("details", h("summary", label), folded.map(passage));
  const [best, ...others] = citations;
  if (mode === "retrieval" && best?.text)
    return [
      passage(best),
      fold(counted(others.length, "more passage"), others),
      h("div.chips", badge("Search result, no model")),
    ];
  const isFirstOfItsSource = (citation) =>
    citation === citations.find(({ sourceId }) => sourceId === citation.sourceId);
  const quoted = citations.filter(({ text }) => text);
  return [
    prose(content),
    truncated && h("p.cut-short", badge("Cut short", "warning"), " The model reached its length limit."),
    fold(`${counted(quoted.length, "passage")} given to the model`, quoted),
    h(
      "div.chips",
      mode === "retrieval" ? badge("Search result, no model") : badge("Model", "info"),
      citations.filter(isFirstOfItsSource).map(link),
    ),
  ];
}
