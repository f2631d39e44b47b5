"""A user's program. It must run, and pass strict mypy, which fails on an ignore that hides no error."""

import asyncio
import os
import pickle
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import assert_type

import httpx
import tenantrpc_client as sdk
from tenantrpc_client import AsyncClient, Client, models

EXPIRY = datetime(2099, 1, 1, 0, 0, 0, 123000, UTC)


@contextmanager
def raises(kind: type[Exception], reason: str) -> Iterator[None]:
    try:
        yield
    except kind as error:
        assert reason in str(error) and "trk_" not in str(error), error
        if isinstance(error, sdk.ApiError):
            assert error.reason == pickle.loads(pickle.dumps(error)).reason == reason
            assert error.request_id and error.request_id.startswith("req_")
    else:
        raise AssertionError(f"{reason} was not raised")


def keys(client: Client) -> None:
    metadata = {"snake_case": {"camelCase": [1, None]}, "rate_limit_max": "é 😀"}
    key = client.api_keys.create(
        name="CI",
        expires_at=EXPIRY,
        metadata=metadata,
        extra_windows=[{"max": 5, "time_window": 60_000, "applies_to": "chat"}],
    )
    assert_type(key, models.IssuedKey)
    assert (key.expires_at, key.metadata, key.extra_windows[0].applies_to) == (EXPIRY, metadata, "chat")
    assert Client(api_key=f" {key.key}\n").auth.whoami().key_id == key.id
    assert client.api_keys.update(id=key.id, name="kept").expires_at == EXPIRY
    assert client.api_keys.update(id=key.id, expires_at=None).expires_at is None
    assert [each.name for each in client.api_keys.list()][1:] == ["kept"]
    assert callable(client.api_keys.import_)
    assert client.api_keys.revoke(id=key.id).revoked
    with raises(sdk.UnauthorizedError, "AUTH_KEY_REVOKED"):
        Client(api_key=key.key).auth.whoami()


def errors(client: Client) -> None:
    with raises(sdk.NotFoundError, "NOT_FOUND"):
        client.api_keys.get(id="key_unknown")
    with raises(sdk.ForbiddenError, "ORG_MISMATCH"):
        Client(organization_id="org_other").auth.whoami()
    with raises(sdk.PayloadTooLargeError, "BODY_TOO_LARGE"):
        client.persona.create(name="x" * 2**20)
    with raises(sdk.BadRequestError, "INVALID_INPUT"):
        client.api_keys.create(name="x", role="boss")  # type: ignore[arg-type]
    with raises(sdk.BadRequestError, "INVALID_INPUT"):
        client.api_keys.create(name="x", expires_at=EXPIRY.replace(tzinfo=None))
    try:
        client.api_keys.create(nmae="x")  # type: ignore[call-arg]
    except sdk.BadRequestError as error:
        paths = [issue["path"] for issue in error.issues]
    assert sorted(paths) == [["name"], ["nmae"]]
    with raises(ValueError, "JSON cannot carry"):
        client.api_keys.create(name="x", metadata={"n": float("nan")})
    with raises(ValueError, "TENANTRPC_API_KEY"):
        Client(api_key="trk_a\nb")
    with raises(ValueError, "TENANTRPC_URL"):
        Client(url="trk_in_the_wrong_place")
    with raises(ValueError, "timeout"):
        client.with_options(timeout=0)


def limits(client: Client) -> None:
    key = client.api_keys.create(name="limited", rate_limit_max=2, rate_limit_time_window=2000)
    limited = Client(api_key=key.key, max_retries=5)
    batch = limited.batch()
    calls = [batch.auth.whoami() for _ in range(3)]
    batch.send()
    assert {call.result().key_id for call in calls} == {limited.auth.whoami().key_id} == {key.id}

    key = client.api_keys.create(name="metered", quota={"max": 1, "period": "month"})
    metered = Client(api_key=key.key, max_retry_wait=1e9)
    metered.auth.whoami()
    try:
        metered.auth.whoami()
    except sdk.TooManyRequestsError as error:
        refused = error
    assert (refused.reason, refused.http_status, refused.data["limit"]) == ("QUOTA_EXCEEDED", 429, 1)
    assert refused.reset_at and refused.reset_at.day == 1 and refused.retry_after_seconds


def batches_and_pages(client: Client) -> None:
    batch = client.batch()
    made = [batch.persona.create(name=str(number)) for number in range(5)]
    missing, listed = batch.persona.get(id="per_unknown"), batch.persona.list(limit=2)
    with raises(RuntimeError, "Send its batch"):
        listed.result()
    with raises(sdk.NotFoundError, "NOT_FOUND"):
        batch.send()
    batch.send()
    assert isinstance(missing.error, sdk.NotFoundError)
    assert_type(listed.result().items, list[models.Persona])
    assert len(listed.result().items) == 2
    ids = [persona.id for persona in client.persona.iterate(limit=2)]
    assert sorted(ids) == sorted(call.result().id for call in made)

    too_many = [batch.auth.whoami() for _ in range(101)]
    batch.send(raise_on_error=False)
    assert {type(call.error) for call in too_many} == {sdk.PayloadTooLargeError}


def streams(client: Client) -> None:
    session = client.chat.create_session(persona_id=next(client.persona.iterate()).id)
    first, last = client.chat.stream_message(session_id=session.id, message="Hello?")
    assert first.type == "text" and last.type == "done" and first.text == last.content
    assert [each.role for each in client.chat.iterate_messages(session_id=session.id)] == [
        "user",
        "assistant",
    ]
    with raises(sdk.NotFoundError, "NOT_FOUND"):
        next(client.chat.stream_message(session_id="ses_0", message="?"))


def no_server(_: Client) -> None:
    tries: list[httpx.Request] = []
    with socket.socket() as deaf, httpx.Client(event_hooks={"request": [tries.append]}) as http:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        with raises(sdk.TransportError, "Cannot connect"), Client(url, http_client=http) as client:
            client.with_options(max_retry_wait=0).persona.create(name="never sent")
        assert len(tries) == 3 and not http.is_closed


async def without_blocking() -> None:
    async with AsyncClient(url=os.environ["TENANTRPC_URL"] + "/rpc/") as client:
        key, me = await asyncio.gather(client.api_keys.create(name="async"), client.auth.whoami())
        assert_type(key.created_at, datetime)
        assert key.created_at.tzinfo and me.role == "admin"
        assert len([persona async for persona in client.persona.iterate(limit=2)]) == 5
        batch = client.batch()
        got, _ = batch.api_keys.get(id=key.id), batch.api_keys.get(id="key_unknown")
        with raises(sdk.NotFoundError, "NOT_FOUND"):
            await batch.send()
        assert got.result().name == "async"


with Client() as admin:
    with admin.with_options(timeout=120) as patient:
        assert patient.auth.whoami().organization_id == os.environ["TENANTRPC_ORG_ID"]
    for scenario in (keys, errors, limits, batches_and_pages, streams, no_server):
        scenario(admin)
asyncio.run(without_blocking())
assert not {"tenantrpc", "server", "schemas", "aiohttp"} & sys.modules.keys()
print("passed")
