/** Server-sent events. EventSource would not do: it can neither POST nor send a header. */
import type { Attempt } from "./http.js";

export interface ServerEvent {
  type: string;
  data: string;
  id: string;
}

export async function* readEvents(body: ReadableStream<Uint8Array>, attempt: Attempt): AsyncGenerator<ServerEvent> {
  const reader = body.getReader();
  const decoder = new TextDecoder();
  let unread = "";
  let type = "message";
  let id = "";
  let data: string[] = [];
  for (;;) {
    const { done, value: chunk } = await attempt.step(() => reader.read());
    if (done) return;
    const lines = (unread + decoder.decode(chunk, { stream: true })).split(/\r?\n/);
    unread = lines.pop() ?? "";
    for (const line of lines) {
      const [, name, value = ""] = /^([^:]*):? ?(.*)$/s.exec(line) ?? [];
      if (name === "event") type = value;
      if (name === "id") id = value;
      if (name === "data") data.push(value);
      if (line) continue;
      if (data.length) yield { type, id, data: data.join("\n") };
      [type, data] = ["message", []];
    }
  }
}
