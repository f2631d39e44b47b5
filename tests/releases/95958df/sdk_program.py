"""A program that uses the Python SDK, with the server and an admin key in the TENANTRPC_* variables."""

import asyncio

from tenantrpc_client import AsyncClient, Client, NotFoundError, TooManyRequestsError, UnauthorizedError


def refusal(kind, call):
    try:
        call()
    except kind as error:
        return error.reason
    raise AssertionError("the call was not refused")


async def who():
    async with AsyncClient() as client:
        return await client.auth.whoami()


with Client() as client:
    assert asyncio.run(who()).organization_id == client.organization.get().id

    made = client.api_keys.create(name="Program", rate_limit_max=1)
    rotated = client.api_keys.rotate(id=made.id, grace_period_seconds=60)
    assert rotated.previous_expires_at > made.created_at
    assert client.api_keys.verify(key=made.key).valid
    with Client(api_key=rotated.key) as limited:
        assert refusal(TooManyRequestsError, limited.auth.whoami) == "RATE_LIMIT_EXCEEDED"
        assert client.api_keys.revoke(id=made.id).revoked
        assert refusal(UnauthorizedError, limited.auth.whoami) == "AUTH_KEY_REVOKED"
    assert made.id in [key.id for key in client.api_keys.list(include_revoked=True)]
    assert client.audit.list(action="key.revoked").items[0].target_id == made.id
    assert client.usage.get(key_id=made.id).refused == 2

    member = client.members.create(name="Program", email="program@example.com")
    assert client.members.update(id=member.id, role="partner").role == "partner"

    persona = client.persona.create(name="Program")
    source = client.sources.create(persona_id=persona.id, title="Hours", text="The shop opens at nine.")
    chat = client.chat.create_session(persona_id=persona.id)
    answer = client.chat.send_message(session_id=chat.id, message="When does the shop open?")
    assert [citation.source_id for citation in answer.citations] == [source.id]
    *_, done = client.chat.stream_message(session_id=chat.id, message="When does the shop open?")
    assert (done.type, done.content) == ("done", answer.content)

    batch = client.batch()
    messages, missing = batch.chat.list_messages(session_id=chat.id), batch.persona.get(id="per_none")
    batch.send(raise_on_error=False)
    assert len(messages.result().items) == 4
    assert refusal(NotFoundError, missing.result) == "NOT_FOUND"

print("done")
