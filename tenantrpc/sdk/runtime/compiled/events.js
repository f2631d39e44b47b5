export async function* readEvents(body, attempt) {
    const reader = body.getReader();
    const decoder = new TextDecoder();
    let unread = "";
    let type = "message";
    let id = "";
    let data = [];
    for (;;) {
        const { done, value: chunk } = await attempt.step(() => reader.read());
        if (done)
            return;
        const lines = (unread + decoder.decode(chunk, { stream: true })).split(/\r?\n/);
        unread = lines.pop() ?? "";
        for (const line of lines) {
            const [, name, value = ""] = /^([^:]*):? ?(.*)$/s.exec(line) ?? [];
            if (name === "event")
                type = value;
            if (name === "id")
                id = value;
            if (name === "data")
                data.push(value);
            if (line)
                continue;
            if (data.length)
                yield { type, id, data: data.join("\n") };
            [type, data] = ["message", []];
        }
    }
}
