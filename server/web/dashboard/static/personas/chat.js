// A conversation with a persona, to try it out. The tab remembers it, so that it outlasts a reload.
import { ApiError, Cancelled, call, callAll, unreachable } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { idempotencyKey } from "../lib/retries.js";
import { holdsCredential } from "../lib/secrets.js";
import { slot } from "../lib/tab-memory.js";
import { form, input, submitButton } from "../ui/form.js";
import { badge, button, card } from "../ui/parts.js";
import { emptyState, errorState } from "../ui/states.js";
import { answerContent } from "./answer.js";
import { ask } from "./ask.js";
import { prose } from "./reading.js";

const greeting = () =>
  emptyState("personas", "Ask something", "Messages are stored, and count toward the monthly limit.");

const questionOf = (text) => h("div.bubble.question", prose(text));
const turnOf = (question, answer) => h("div.turn", questionOf(question), h("div.bubble.answer", answer));

/** Scrolls to the start of the last answer, below its question, or the end of a long one. */
function showLastAnswer(log) {
  const turn = log.lastElementChild;
  log.scrollTop = Math.max(turn.offsetTop - 20, turn.lastElementChild.offsetTop - log.clientHeight / 3);
}

export function chatCard(personaId, pageSignal) {
  const memory = slot(`chat ${personaId}`);
  const log = h("div.chat-log", { role: "log", tabindex: 0, "aria-label": "Conversation" });
  // `unanswered` is the last message until it has its answer, and `stored` counts the messages before it.
  // `failed` are the { message, key, stored } that got none. They stay in the log until they are asked again.
  let { sessionId, unanswered, stored = 0, typed = "", failed = [] } = memory.read() ?? {};
  let conversation = new AbortController();
  let restoring = null;
  pageSignal.addEventListener("abort", () => conversation.abort());

  const remember = () =>
    memory.write({
      sessionId,
      stored,
      failed: failed.filter((each) => !holdsCredential(each.message)),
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

  /** Sends `text`, and leaves what is being typed alone. */
  function askAgain(text) {
    if (composer.ariaBusy) return;
    const next = message.value === text ? "" : message.value;
    message.value = text;
    composer.requestSubmit();
    message.value = next;
    remember();
  }

  function failedTurn({ message: text }) {
    const again = button("Ask again", () => askAgain(text), { kind: "plain.small" });
    return h("div.turn.failed", questionOf(text), h("div.inline", badge("Not answered", "danger"), again));
  }

  function forgetFailure(text) {
    failed = failed.filter((each) => each.message !== text);
    for (const turn of log.querySelectorAll(".turn.failed"))
      if (turn.firstChild.textContent === text) turn.remove();
  }

  async function send() {
    if (restoring) await restoring;
    const { signal } = conversation;
    const text = message.value;
    // The same key for the same words, so that a retry or a reload neither stores nor charges them twice.
    const key = [unanswered, ...failed].find((each) => each?.message === text)?.key ?? idempotencyKey();
    forgetFailure(text);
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
      failed.push({ message: text, key, stored });
      turn.replaceWith(failedTurn(failed.at(-1)));
      showLastAnswer(log);
      message.value ||= text;
      // With no word from the server it may still be answered, so a reload asks again.
      unanswered.isAwaited = !error.reason;
      if (error.reason === "NOT_FOUND") [sessionId, stored] = [undefined, 0];
      // The words for a change in doubt would not fit a question.
      if (!error.isOutcomeUnknown) throw error;
      throw error.reason
        ? new ApiError({ message: "The server could not answer. Ask again." })
        : unreachable();
    } finally {
      if (!signal.aborted) remember();
    }
  }

  function showTurns(answered) {
    const turns = [...answered, ...failed.map(failedTurn)];
    fill(log, turns.length ? turns : greeting());
    if (turns.length) showLastAnswer(log);
  }

  async function showHistory() {
    const { signal } = conversation;
    const messages = await callAll("chat.listMessages", { sessionId }).catch((error) => {
      if (error.reason !== "NOT_FOUND") throw error;
    });
    if (signal.aborted) return;
    if (!messages) return restart(failed);
    const turns = messages.flatMap((each, index) =>
      each.role === "assistant" ? turnOf(messages[index - 1].content, answerContent(personaId, each)) : [],
    );
    failed = failed.filter(
      (each) => !messages.slice(each.stored).some(({ content }) => content === each.message),
    );
    showTurns(turns);
    if (messages.slice(stored).some(({ content }) => content === unanswered?.message)) {
      if (message.value === unanswered.message) message.value = "";
      unanswered = null;
    }
    stored = messages.length;
    remember();
  }

  async function restore() {
    fill(log, h("p.muted", "Loading the conversation…"));
    restoring = (sessionId ? showHistory() : Promise.resolve(showTurns([]))).then(
      () => true,
      (error) => !fill(log, errorState(error, restore)),
    );
    const isShown = await restoring;
    restoring = null;
    if (isShown && unanswered?.isAwaited && !conversation.signal.aborted) askAgain(unanswered.message);
  }

  function restart(stillFailed = []) {
    conversation.abort();
    conversation = new AbortController();
    [sessionId, unanswered, stored, failed] = [undefined, null, 0, stillFailed];
    remember();
    showTurns([]);
  }

  const composer = form(send, null, [message, submitButton("Send")], { draft: false });
  // A form can be sent only once it is on the page.
  setTimeout(restore);
  return card(
    { title: "Try it out", actions: button("New chat", () => restart(), { kind: "plain.small" }) },
    log,
    h("div.composer", composer),
  );
}
