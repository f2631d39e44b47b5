"""audit.values: what the audit log's filters can be set to."""

from server.audit import AUDIT, audit_event
from tests.support.people import join


async def values(client, field, search=None, **params):
    found = await client.call("audit.values", field=field, search=search, **params)
    return [(each["value"], each["name"]) for each in found]


async def test_targets_and_actors_are_found_by_their_latest_names(admin):
    exact, longer = await admin.new_key(name="Old name"), await admin.new_key(name="Till 2")
    await admin.call("apiKeys.update", id=exact.id, name="Till")
    member = await admin.new_member(name="Still here")
    await admin.call("members.remove", id=member)

    matches = [(exact.id, "Till"), (member, "Still here"), (longer.id, "Till 2")]
    assert await values(admin, "targetId", "tILL") == matches
    assert await values(admin, "targetId", "till", limit=1) == matches[:1]
    assert await values(admin, "targetId", longer.id) == matches[2:]
    assert await values(admin, "targetId", "Old name") == []
    person = await join(admin)
    assert await values(admin, "actorId") == [(person.id, "test member"), (admin.id, "Admin key")]
    assert await values(admin, "action", "key.") == [("key.updated",) * 2, ("key.created",) * 2]


async def test_a_search_is_plain_text(admin):
    odd = await admin.new_key(name="$name (.*) [\\ Éa")
    for search in ("$name", "(.*)", "[\\", "éA"):
        assert await values(admin, "targetId", search) == [(odd.id, odd.record["name"])]
    assert await admin.outcome("audit.values", field="targetId", search="a\0b") == "INVALID_INPUT"


async def test_nothing_is_offered_that_the_caller_could_not_list(admin, stranger, operator):
    tester = await admin.new_key(name="Tester", role="admin", scopes=["*"], environment="test")
    await admin.new_key(name="Live")
    await operator.call("orgs.update", id=admin.org, metadata={"note": "for the operator alone"})
    for client in (admin, tester, stranger):
        events = (await client.call("audit.list"))["items"]
        for field, listed in {
            "action": {event["action"] for event in events},
            "targetId": {event["targetId"] for event in events},
            "actorId": {event["actor"]["id"] for event in events} - {None},
        }.items():
            assert {value for value, _ in await values(client, field)} == listed


async def test_one_event_is_read_for_each_value_however_long_the_log(serve, empty_mongo_url):
    server = await serve(mongo_url=empty_mongo_url)
    admin, database = await server.new_organization(), server.runtime.database
    about = {"organization_id": admin.org, "target_id": admin.id, "target_name": "k"}
    actor = {"type": "key", "id": admin.id, "name": "k"}
    await database[AUDIT].insert_many(audit_event("key.updated", actor=actor, **about) for _ in range(500))
    await database.handle.command("profile", 2)
    for field in ("action", "targetId", "actorId"):
        assert await values(admin, field, "k")
    reads = await database["system.profile"].find({"command.aggregate": AUDIT}).to_list(None)
    assert [read["keysExamined"] < 10 for read in reads] == [True] * 3
