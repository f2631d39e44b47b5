/** Server-sent events. EventSource would not do: it can neither POST nor send a header. */
import type { Attempt } from "./http.js";
export interface ServerEvent {
    type: string;
    data: string;
    id: string;
}
export declare function readEvents(body: ReadableStream<Uint8Array>, attempt: Attempt): AsyncGenerator<ServerEvent>;
