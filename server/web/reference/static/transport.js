/** The input goes in as it was typed: parsing it would round a large integer. */
export function requestFor(method, input) {
  const streams = method["x-kind"] === "subscription";
  return {
    url: new URL(streams ? `trpc/${method.name}` : "rpc", document.baseURI).href,
    body: streams ? input : `{"jsonrpc":"2.0","id":1,"method":"${method.name}","params":${input}}`,
  };
}

export function send(method, input, headers, signal) {
  const { url, body } = requestFor(method, input);
  return fetch(url, {
    method: "POST",
    headers: { ...headers, "Content-Type": "application/json" },
    body,
    signal,
    // With the dashboard's cookie, a call with no key would run as whoever is signed in.
    credentials: "omit",
    // A redirect would take the key along.
    redirect: "error",
  });
}

/** What a response says: one `{result}` or `{error}`, or one for each event of a stream. */
export async function* repliesOf(response) {
  if (!response.headers.get("Content-Type")?.startsWith("text/event-stream")) {
    yield parse(await response.text());
    return;
  }
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unread = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const frames = (unread + chunk.value).split("\n\n");
    unread = frames.pop();
    for (const frame of frames) {
      const field = (name) =>
        frame
          .split("\n")
          .find((line) => line.startsWith(name))
          ?.slice(name.length);
      const kind = field("event: ");
      if (kind === undefined) yield { result: parse(field("data: ")) };
      if (kind === "serialized-error") yield { error: parse(field("data: ")) };
      if (kind === "serialized-error" || kind === "return") return;
    }
  }
  throw new Error("The stream was cut before its end");
}

/** Keeps every digit of a number, where the browser can. */
function parse(text) {
  return JSON.parse(text, (_, value, context) =>
    typeof value === "number" && context ? JSON.rawJSON(context.source) : value,
  );
}
