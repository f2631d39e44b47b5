"""A persona with one source and one session, and ways to look at what a chat left behind."""

import asyncio
from dataclasses import dataclass, replace

from tests.support.api import Client
from tests.support.streams import subscribe

QUESTION = "How long does a refund take?"
SOURCE = "Refunds take five working days."


@dataclass
class Chat:
    client: Client
    persona: str
    id: str

    def through(self, server):
        return replace(self, client=self.client.but(url=server.url))

    def by(self, client):
        return replace(self, client=client)

    async def send(self, message=QUESTION, **params):
        return await self.client.call("chat.sendMessage", sessionId=self.id, message=message, **params)

    async def refused(self, message=QUESTION):
        return await self.client.refused("chat.sendMessage", sessionId=self.id, message=message)

    async def outcome(self, message=QUESTION):
        return await self.client.outcome("chat.sendMessage", sessionId=self.id, message=message)

    async def stream(self, message=QUESTION, *, after=None, **params):
        params |= {"sessionId": self.id, "message": message}
        return await subscribe(self.client, "chat.streamMessage", params, after=after)

    async def streamed(self, message=QUESTION, **options):
        return await (await self.stream(message, **options)).finish()

    async def messages(self):
        return (await self.client.call("chat.listMessages", sessionId=self.id, limit=1000))["items"]

    async def said(self):
        return [message["content"] for message in await self.messages()]


async def new_chat(admin, *, limit=None, **persona_fields):
    """`limit` is the organization's monthlyMessageLimit."""
    if limit is not None:
        await admin.call("organization.update", monthlyMessageLimit=limit)
    persona = await admin.new_persona(**persona_fields)
    await admin.call("sources.create", personaId=persona, title="Policy", text=SOURCE)
    return Chat(admin, persona, (await admin.call("chat.createSession", personaId=persona))["id"])


async def rows_of(server, persona):
    """How many rows name `persona`, in each collection of the database that has any."""
    database = server.runtime.database
    counts = {
        name: await database[name].count_documents({"persona_id": persona})
        for name in await database.handle.list_collection_names()
    }
    return {name: count for name, count in counts.items() if count}


async def eventually(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)
