// A conversation with a persona, to try it out.
import { ApiError, call, hooks, idempotencyKey, unreachable } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { form, input, submitButton } from "../ui/form.js";
import { badge, button, card } from "../ui/parts.js";
import { emptyState } from "../ui/states.js";

const MOST_RECONNECTS = 3;
// Proxies commonly refuse longer request lines, so a long message goes by POST and is not streamed.
const LONGEST_URL = 4000;

function ask(params, onText, signal) {
  const url = `/trpc/chat.streamMessage?input=${encodeURIComponent(JSON.stringify(params))}`;
  if (url.length > LONGEST_URL) return call("chat.sendMessage", params);
  return new Promise((resolve, reject) => {
    const stream = new EventSource(url);
    const end = (settle, outcome) => {
      stream.close();
      settle(outcome);
    };
    let reconnects = 0;
    signal.addEventListener("abort", () => stream.close());
    stream.addEventListener("message", ({ data }) => {
      const event = JSON.parse(data);
      if (event.type === "done") end(resolve, event);
      else onText(event.text);
    });
    stream.addEventListener("serialized-error", ({ data }) => {
      const error = new ApiError(JSON.parse(data));
      end(reject, error);
      hooks.refused(error);
    });
    stream.addEventListener("error", () => {
      if (stream.readyState === EventSource.CLOSED || ++reconnects > MOST_RECONNECTS)
        end(reject, unreachable());
    });
  });
}

const footnotes = ({ mode, citations }) =>
  h(
    "div.chips",
    mode === "retrieval" ? badge("Search result, no model") : badge("Model", "info"),
    [...new Set(citations.map(({ title }) => title))].map((title) => h("span.citation", title)),
  );

export function chatCard(persona, signal) {
  const greeting = () =>
    emptyState("personas", "Ask something", "Messages are stored, and count toward the monthly limit.");
  const log = h("div.chat-log", { role: "log", tabindex: 0, "aria-label": "Conversation" }, greeting());
  const message = input("message", {
    required: true,
    maxlength: 8000,
    placeholder: "Write a message",
    "aria-label": "Message",
  });
  let conversation = {};

  const send = async () => {
    const own = conversation;
    const text = message.value;
    const words = h("p.prose");
    const reply = h("div.bubble.answer", words);
    const turn = h("div.turn", h("div.bubble.question", h("p.prose", text)), reply);
    const follow = () => log.scrollTo(0, log.scrollHeight);
    // Sending the same words again after a failure must not store or charge them twice.
    if (own.unanswered?.message !== text)
      own.unanswered = { message: text, idempotencyKey: idempotencyKey() };
    log.querySelector(".state")?.remove();
    log.append(turn);
    message.value = "";
    follow();
    try {
      own.id ??= (await call("chat.createSession", { personaId: persona.id, title: "Dashboard try-out" })).id;
      const onText = (piece) => {
        words.append(piece);
        follow();
      };
      const answer = await ask({ sessionId: own.id, ...own.unanswered }, onText, signal);
      own.unanswered = null;
      fill(reply, fill(words, answer.content), footnotes(answer));
      follow();
    } catch (error) {
      turn.remove();
      message.value ||= text;
      throw error;
    }
  };
  const restart = () => {
    conversation = {};
    fill(log, greeting());
  };
  return card(
    { title: "Try it out", actions: button("New chat", restart, { kind: "plain.small" }) },
    log,
    h("div.composer", form(send, null, [message, submitButton("Send")])),
  );
}
