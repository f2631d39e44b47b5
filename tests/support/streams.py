"""Reads a subscription's server-sent events over HTTP."""

import asyncio
import json


class Stream:
    def __init__(self, response):
        self.response = response
        self.events = []
        self.error = None
        self.returned = False
        self.last_id = None

    async def frame(self):
        """The fields of the next frame, or None at the end."""
        fields = {}
        while line := (await self.response.content.readline()).decode().removesuffix("\n"):
            name, _, value = line.partition(": ")
            fields[name] = value
        self.last_id = fields.get("id", self.last_id)
        match fields.get("event"):
            case "serialized-error":
                self.error = json.loads(fields["data"])
            case "return":
                self.returned = True
            case None if fields:
                self.events.append(json.loads(fields["data"]))
        return fields or None

    async def next(self):
        seen = len(self.events)
        while len(self.events) == seen:
            assert await self.frame(), self.error
        return self.events[-1]

    async def finish(self):
        async with asyncio.timeout(60):
            while await self.frame():
                pass
        return self

    def drop(self):
        self.response.close()

    @property
    def outcome(self):
        """OK, or the error's reason."""
        assert self.returned != bool(self.error)
        return self.error["data"]["reason"] if self.error else "OK"

    @property
    def text(self):
        return "".join(event["text"] for event in self.events if event["type"] == "text")


async def subscribe(client, name, params=None, *, after=None, headers=None):
    """Returns once `connected` has come. `after` is the Last-Event-ID."""
    merged = client.headers | {"Last-Event-ID": after} | (headers or {})
    response = await client.http.post(
        f"{client.url}/trpc/{name}",
        json=params,
        headers={header: value for header, value in merged.items() if value is not None},
    )
    assert (response.status, response.content_type) == (200, "text/event-stream")
    stream = Stream(response)
    assert (await stream.frame())["event"] == "connected"
    return stream
