// usage: node stream-message.mjs PATH SESSION_ID EXPECTED_ANSWER
import assert from "node:assert/strict";
import { subscribe } from "./subscribing.mjs";

const [path, sessionId, answer] = process.argv.slice(2);
const send = (message, options) => subscribe(path, "chat.streamMessage", { sessionId, message }, options);

for (const [message, cutAfter] of [
  ["whole"],
  ["cut after connected", "event: connected"],
  ["cut after text", '"type":"text"'],
  ["cut after done", '"type":"done"'],
]) {
  const { events, error, lastEventIds } = await send(message, { cutAfter });
  assert.ifError(error);
  assert.deepEqual(lastEventIds.map(Boolean), cutAfter ? [false, true] : [false], message);
  const done = events.pop().data;
  assert.deepEqual([done.type, done.content, done.mode], ["done", answer, "model"]);
  assert.equal(events.map(({ data }) => data.text).join(""), answer);
}

const failed = await send("fail");
assert.deepEqual([failed.error.data.reason, failed.lastEventIds.length], ["MODEL_FAILED", 2]);
assert.match(failed.error.message, /HTTP 500/);
console.log("passed");
