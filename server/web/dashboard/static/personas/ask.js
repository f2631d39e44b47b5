// Sends one chat message, and streams its answer.
import { ApiError, Cancelled, call, currentActor, hooks, unreachable } from "../lib/api.js";

const MOST_RECONNECTS = 3;
// Proxies commonly refuse longer request lines, so a long message goes by POST and is not streamed.
const LONGEST_URL = 4000;

/** Resolves to the whole answer. Rejects with Cancelled once `signal` aborts. */
export function ask(params, onText, signal) {
  // An EventSource can send no header. The member also stands for their organization.
  const member = currentActor().headers["X-Member-ID"];
  const url = `/trpc/chat.streamMessage?X-Member-ID=${member}&input=${encodeURIComponent(JSON.stringify(params))}`;
  return new Promise((resolve, reject) => {
    if (signal.aborted) return reject(new Cancelled());
    signal.addEventListener("abort", () => reject(new Cancelled()));
    if (url.length > LONGEST_URL) return call("chat.sendMessage", params).then(resolve, reject);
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
