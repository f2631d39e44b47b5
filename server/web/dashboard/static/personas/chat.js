// A conversation with a persona, to try it out. The tab remembers it, so that it outlasts a reload.
import { Cancelled, call, callAll, idempotencyKey } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { holdsCredential } from "../lib/secrets.js";
import { slot } from "../lib/tab-memory.js";
import { form, input, submitButton } from "../ui/form.js";
import { button, card } from "../ui/parts.js";
import { emptyState, errorState } from "../ui/states.js";
import { answerContent } from "./answer.js";
import { ask } from "./ask.js";
import { prose } from "./reading.js";

const greeting = () =>
  emptyState("personas", "Ask something", "Messages are stored, and count toward the monthly limit.");

const turnOf = (question, answer) =>
  h("div.turn", h("div.bubble.question", prose(question)), h("div.bubble.answer", answer));

/** Scrolls to the start of the last answer, below its question, or the end of a long one. */
function showLastAnswer(log) {
  const turn = log.lastElementChild;
  log.scrollTop = Math.max(turn.offsetTop - 20, turn.lastElementChild.offsetTop - log.clientHeight / 3);
}

export function chatCard(personaId, pageSignal) {
  const memory = slot(`chat ${personaId}`);
  const log = h("div.chat-log", { role: "log", tabindex: 0, "aria-label": "Conversation" });
  // `unanswered` is the last message until it has its answer, and `stored` counts the messages before it.
  let { sessionId, unanswered, stored = 0, typed = "" } = memory.read() ?? {};
  let conversation = new AbortController();
  let restoring = null;
  pageSignal.addEventListener("abort", () => conversation.abort());

  const remember = () =>
    memory.write({
      sessionId,
      stored,
      unanswered: unanswered && !holdsCredential(unanswered.message) ? unanswered : undefined,
      typed: holdsCredential(message.value) ? "" : message.value,
    });
  const message = input("message", {
    required: true,
    maxlength: 8000,
    dir: "auto",
    placeholder: "Write a message",
    "aria-label": "Message",
    value: typed,
    oninput: remember,
  });

  async function send() {
    if (restoring) await restoring;
    const { signal } = conversation;
    const text = message.value;
    // The same key for the same words, so that a retry or a reload neither stores nor charges them twice.
    const key = unanswered?.message === text ? unanswered.key : idempotencyKey();
    unanswered = { message: text, key, isAwaited: true };
    message.value = "";
    remember();
    const words = prose();
    const turn = turnOf(text, words);
    const reply = turn.lastElementChild;
    reply.ariaBusy = "true";
    log.querySelector(".state")?.remove();
    log.append(turn);
    showLastAnswer(log);
    const scrolledTo = log.scrollTop;
    try {
      const id =
        sessionId ?? (await call("chat.createSession", { personaId, title: "Dashboard try-out" })).id;
      if (signal.aborted) return;
      sessionId = id;
      remember();
      const params = { sessionId, message: text, idempotencyKey: key };
      const answer = await ask(params, (piece) => words.append(piece), signal);
      const hasScrolled = log.scrollTop !== scrolledTo;
      fill(reply, answerContent(personaId, answer)).ariaBusy = null;
      if (!hasScrolled) showLastAnswer(log);
      unanswered = null;
      stored += 2;
    } catch (error) {
      if (signal.aborted) throw new Cancelled();
      turn.remove();
      if (!log.children.length) fill(log, greeting());
      message.value ||= text;
      // With no word from the server it may still be answered, so a reload asks again.
      unanswered.isAwaited = !error.reason;
      if (error.reason === "NOT_FOUND") [sessionId, stored] = [undefined, 0];
      throw error;
    } finally {
      if (!signal.aborted) remember();
    }
  }

  async function showHistory() {
    const { signal } = conversation;
    const messages = await callAll("chat.listMessages", { sessionId }).catch((error) => {
      if (error.reason !== "NOT_FOUND") throw error;
    });
    if (signal.aborted) return;
    if (!messages) return restart();
    const turns = messages.flatMap((each, index) =>
      each.role === "assistant" ? turnOf(messages[index - 1].content, answerContent(personaId, each)) : [],
    );
    fill(log, turns.length ? turns : greeting());
    if (turns.length) showLastAnswer(log);
    if (messages.slice(stored).some(({ content }) => content === unanswered?.message)) {
      if (message.value === unanswered.message) message.value = "";
      unanswered = null;
    }
    stored = messages.length;
    remember();
  }

  function awaitAnswer() {
    if (!unanswered?.isAwaited || composer.ariaBusy || conversation.signal.aborted) return;
    const next = message.value === unanswered.message ? "" : message.value;
    message.value = unanswered.message;
    composer.requestSubmit();
    message.value = next;
    remember();
  }

  async function restore() {
    fill(log, h("p.muted", "Loading the conversation…"));
    restoring = (sessionId ? showHistory() : Promise.resolve(fill(log, greeting()))).then(
      () => true,
      (error) => !fill(log, errorState(error, restore)),
    );
    const isShown = await restoring;
    restoring = null;
    if (isShown) awaitAnswer();
  }

  function restart() {
    conversation.abort();
    conversation = new AbortController();
    [sessionId, unanswered, stored] = [undefined, null, 0];
    remember();
    fill(log, greeting());
  }

  const composer = form(send, null, [message, submitButton("Send")], { draft: false });
  // A form can be sent only once it is on the page.
  setTimeout(restore);
  return card(
    { title: "Try it out", actions: button("New chat", restart, { kind: "plain.small" }) },
    log,
    h("div.composer", composer),
  );
}
