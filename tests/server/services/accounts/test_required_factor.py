"""An organization that requires a second factor."""

import asyncio
from collections.abc import AsyncIterator

from schemas.organizations import NewMember
from server.rpc.context import Context
from server.rpc.declare.router import Router, collect
from server.services.operator import access
from tests.support.factors import add_app, log_in, next_code, turn_on
from tests.support.people import BEHIND_PROXY, PASSWORD, join, portal_link, visitor
from tests.support.streams import subscribe

NEEDED = "SECOND_FACTOR_REQUIRED"
IN_USE = "SECOND_FACTOR_IN_USE"


async def require(admin, required=True):
    await admin.call("organization.update", requireSecondFactor=required)


async def switch(person, admin):
    return await person.call("session.switchOrganization", organizationId=admin.org)


async def test_a_member_without_one_can_only_set_it_up_or_leave(server, admin, person):
    own_key = await admin.new_key(ownerId=person.id)
    await require(admin)
    procedures = server.runtime.api.procedures
    open_to_them = {
        name
        for name, each in procedures.items()
        if not (each.public or each.key_only) and await person.outcome(name) != NEEDED
    }
    assert {name.removeprefix("session.") for name in open_to_them} == {
        *("me", "switchOrganization", "stepUp", "challengePasskey", "enableSecondFactor"),
        *("beginTotp", "addTotp", "beginPasskey", "addPasskey"),
    }
    for newcomer in (await person.signed_in_again(), await join(admin, "member")):
        assert (await newcomer.call("session.me"))["mustEnableSecondFactor"]
        assert await newcomer.outcome() == NEEDED
    assert await own_key.outcome() == "OK"

    await add_app(person)
    assert await person.outcome() == NEEDED
    await person.call("session.enableSecondFactor")
    assert await person.outcome() == "OK"
    for name in ("session.disableSecondFactor", "session.removeTotp"):
        refusal = await person.refused(name)
        assert (refusal.reason, refusal.message.startswith("Test organization requires")) == (IN_USE, True)

    await require(admin, False)
    await person.call("session.disableSecondFactor")
    await require(admin)
    assert await person.outcome() == NEEDED


async def test_an_open_stream_ends_when_the_organization_begins_to_require_one(serve):
    router = Router("waiting")

    @router.subscription("forever", scope=None)
    async def forever(ctx: Context) -> AsyncIterator[int]:
        yield 1
        await asyncio.Event().wait()

    admin = await (await serve(routes=collect([router]), **BEHIND_PROXY)).new_organization()
    stream = await subscribe(await join(admin), "waiting.forever", {})
    await stream.next()
    await require(admin)
    assert (await stream.finish()).outcome == NEEDED


async def test_a_password_cannot_swap_an_enrolled_factor_by_way_of_another_organization(
    admin, stranger, person
):
    app = await add_app(person)
    await join(stranger, email=person.email)
    await require(admin)
    by_password = await person.signed_in_again()
    # The other organization loses nothing, and the one that requires a factor gives nothing.
    for organization, outcome in ((stranger, "OK"), (admin, NEEDED), (stranger, "OK")):
        await switch(by_password, organization)
        assert await by_password.outcome("apiKeys.list") == outcome
        await by_password.call("session.stepUp", password=PASSWORD)
        for name in ("beginTotp", "beginPasskey", "enableSecondFactor"):
            assert (await by_password.refused(f"session.{name}")).data["needsSecondFactor"], name
    assert (await by_password.refused("session.removeTotp")).data["needsSecondFactor"]

    await by_password.call("session.stepUp", code=next_code(app))
    assert await by_password.outcome("session.removeTotp") == IN_USE
    await by_password.call("session.enableSecondFactor")
    assert not (await switch(by_password, admin))["mustEnableSecondFactor"]
    assert await by_password.outcome("apiKeys.list") == "OK"


async def test_a_set_up_begun_earlier_cannot_replace_the_owners_factor(admin, person):
    await require(admin)
    by_password = await person.signed_in_again()
    await by_password.call("session.beginTotp")
    await add_app(person)
    assert await by_password.outcome("session.addTotp", code="123456") == "STEP_UP_REQUIRED"


async def test_the_last_admin_who_lost_everything_gets_back_in_by_the_operators_link(server, admin, person):
    await require(person)
    _, lost_codes = await turn_on(person)
    locked_out = NewMember(name="unused", email=person.email)
    link, _ = await access.invite_person(server.runtime.database, admin.org, locked_out, server.url)
    back = await visitor(admin).accept(link.url, "a much better password")
    assert (back.id, await back.outcome()) == (person.id, NEEDED)
    await turn_on(back)
    assert await back.outcome("members.list") == "OK"
    assert await person.outcome() == "AUTH_SESSION_EXPIRED"
    assert await log_in(person, recoveryCode=lost_codes[0]) == "AUTH_INVALID_CREDENTIALS"


async def test_a_portal_session_is_the_operators_to_vouch_for(operator, admin, person):
    await turn_on(person)
    await require(admin)
    guest = await visitor(admin).follow(await portal_link(operator, admin, person.email, role="admin"))
    assert await guest.outcome("members.list") == "OK"
    for name in ("enableSecondFactor", "disableSecondFactor", "replaceRecoveryCodes", "removeTotp"):
        assert await guest.outcome(f"session.{name}") == "SESSION_REQUIRED", name
