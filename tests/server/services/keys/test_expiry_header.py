"""X-Key-Expires-At."""

from tests.support.api import rpc
from tests.support.key_times import DAY, in_days, rotate
from tests.support.streams import subscribe

HEADER = "X-Key-Expires-At"


async def warning(key):
    return (await key.post(rpc("auth.whoami"))).headers.get(HEADER)


async def test_it_names_the_end_of_the_secret_in_use_whatever_the_reason(admin, clock):
    expiring, old = await admin.new_key(expiresAt=in_days(15)), await admin.new_key()
    clock.shift(DAY)
    assert [await warning(key) for key in (admin, expiring)] == [None, None]
    clock.shift(1)
    assert await warning(expiring) == expiring.record["expiresAt"]
    new = await rotate(admin, old)
    assert [await warning(key) for key in (old, new)] == [in_days(1), None]
    await admin.call("organization.update", maxSecretAgeDays=10)
    assert await warning(new) == in_days(10)
    await admin.call("organization.update", maxKeyLifetimeDays=2)
    assert await warning(new) == in_days(7)


async def test_every_route_sends_it_with_a_result_or_a_refusal(admin):
    persona = await admin.new_persona()
    session = (await admin.call("chat.createSession", personaId=persona))["id"]
    key = await admin.new_key(role="admin", expiresAt=in_days(3), rateLimitMax=12)
    streamed = {"trpc-accept": "application/jsonl"}
    responses = [
        await key.post(rpc("auth.whoami")),
        await key.post([rpc("auth.whoami"), rpc("persona.list", id=2)]),
        await key.post({"jsonrpc": "2.0", "method": "auth.whoami"}),
        await key.post(rpc("no.such")),
        await key.post(rpc("members.list")),
        await key.request("POST", "/rpc", data="{", headers={"Content-Type": "application/json"}),
        await key.request("GET", "/trpc/auth.whoami"),
        await key.request("GET", "/api/trpc/auth.whoami"),
        await key.request("GET", "/trpc/auth.whoami,persona.list?batch=1", headers=streamed),
        await key.request("GET", "/auth/verify"),
        await key.request("GET", "/auth/verify?scope=invoices:read"),
        (
            await (
                await subscribe(key, "chat.streamMessage", {"sessionId": session, "content": "Hi"})
            ).finish()
        ).response,
        await key.request("GET", "/auth/verify?cost=13"),
    ]
    assert responses[-2].content_type == "text/event-stream"
    assert responses[-1].status == 429
    assert [each.headers.get(HEADER) for each in responses] == [key.record["expiresAt"]] * len(responses)
    assert await warning(key.but(key=key.key[:-1])) is None
