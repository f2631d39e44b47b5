import { h, section } from "./dom.js";
import { repliesOf, send } from "./transport.js";

const LONGEST_OUTPUT = 200_000;
// Not password fields, and in no form: a browser would offer to save those.
const UNREMEMBERED = { type: "text", autocomplete: "off", autocapitalize: "off", spellcheck: "false" };

// The key lives in this one element, which moves from procedure to procedure.
const key = h("input", { ...UNREMEMBERED, class: "secret" });
const organization = h("input", { ...UNREMEMBERED, placeholder: "org_…" });
addEventListener("pagehide", () => {
  key.value = "";
});

function credentials(audience) {
  const values = { "X-API-Key": key.value.trim() };
  if (!audience.isOperator) values["X-Organization-ID"] = organization.value.trim();
  if (Object.values(values).some((value) => /[^ -~]/.test(value))) {
    throw new Error(
      "The key or the organization holds a character that cannot be part of it. Paste it again.",
    );
  }
  return values;
}

function parseInput(text) {
  let params;
  try {
    params = JSON.parse(text);
  } catch (error) {
    throw new Error(`The input is not valid JSON: ${error.message}`);
  }
  if (!(params instanceof Object) || Array.isArray(params))
    throw new Error("Give the input as a JSON object.");
  return params;
}

/** `onParams` hears each valid input as it is typed. `leaving` ends a call that is under way. */
export function tryIt(method, audience, example, onParams, leaving) {
  const streams = method["x-kind"] === "subscription";
  const text = JSON.stringify(example, null, 2);
  const rows = Math.min(14, text.split("\n").length + 1);
  const input = h("textarea", { rows, autocomplete: "off", spellcheck: "false", oninput: edited }, text);
  const start = h("button", { type: "button", class: "primary", onclick: run }, streams ? "Subscribe" : "Send");
  const stop = h("button", { type: "button", hidden: "", onclick: () => stopping.abort() }, "Stop");
  const status = h("p", { role: "status" });
  const output = h("pre", { class: "output", tabindex: 0 });
  const typed = () => input.value.trim() || "{}";
  const outcome = h("div.outcome", status, output);
  let stopping;
  key.placeholder = `${audience.keyPrefix}_…`;

  function edited() {
    try {
      onParams(parseInput(typed()));
    } catch {
      // Half-typed input leaves the code as it was.
    }
  }

  function reveal() {
    outcome.scrollIntoView({ block: "nearest" });
  }

  function report(state, message) {
    status.className = state;
    status.textContent = message;
    reveal();
  }

  async function run() {
    output.textContent = "";
    stopping = new AbortController();
    [start.disabled, stop.hidden] = [true, !streams];
    try {
      parseInput(typed());
      await call(method["x-public"] ? {} : credentials(audience), AbortSignal.any([leaving, stopping.signal]));
    } catch (error) {
      report("failed", error.message);
    } finally {
      [start.disabled, stop.hidden] = [false, true];
    }
  }

  async function call(headers, signal) {
    report("", streams ? "Listening…" : "Sending…");
    try {
      const response = await send(method, typed(), headers, signal);
      let refusal;
      for await (const { result, error } of repliesOf(response)) {
        refusal = error?.data.reason;
        const shown = JSON.stringify(error ?? result, null, streams && !error ? 0 : 2);
        const isFirst = !output.textContent;
        output.textContent = `${streams ? output.textContent.slice(-LONGEST_OUTPUT) : ""}${shown}\n`;
        if (streams) output.scrollTop = output.scrollHeight;
        if (isFirst) reveal();
      }
      const remaining = response.headers.get("X-RateLimit-Remaining");
      const facts = [
        refusal ?? "OK",
        `HTTP ${response.status}`,
        remaining && `${remaining} left in the window`,
      ];
      report(refusal ? "failed" : "succeeded", facts.filter(Boolean).join(" · "));
    } catch (error) {
      if (signal.aborted) report("", "Stopped.");
      else report("failed", `No whole reply came (${error.message}). The call may have run.`);
    }
  }

  return section(
    "Try it",
    h(
      "div",
      { class: "card" },
      !method["x-public"] && [
        h(
          "div",
          { class: "pair" },
          h("label", audience.keyLabel, key),
          !audience.isOperator && h("label", "Organization ID", organization),
        ),
        !audience.isOperator && h("p.rules", audience.aboutOrganization),
        h("p.rules", "The key is not stored: it is gone when you leave or reload this page."),
      ],
      method.params.length > 0 && h("label", "Input", input),
      h(
        "div",
        { class: "actions" },
        start,
        stop,
        method["x-kind"] !== "query" &&
          h("span.rules", audience.warning),
      ),
      outcome,
    ),
  );
}
