from tenantrpc.loader.registry import load_procedures
from tests.support.chat import new_chat


async def test_changes_to_personas_and_sources_reach_a_webhook(admin, receiver):
    await receiver.subscribe(admin, "persona.created", "source.created")
    await new_chat(admin)
    await receiver.wait_for(2)
    assert receiver.types == ["persona.created", "source.created"]


async def test_a_key_bound_to_a_persona_cannot_learn_of_others_through_webhooks(admin, receiver):
    webhook = await receiver.subscribe(admin, "persona.created")
    bound = await admin.new_key(role="admin", scopes=["*"], personaId=await admin.new_persona())
    params = {"create": {"url": receiver.url}, "list": {}, "eventTypes": {}}
    names = [name for name in load_procedures() if name.startswith("webhooks.")]
    given = {name: params.get(name.partition(".")[2], {"id": webhook["id"]}) for name in names}
    assert {await bound.outcome(name, **given[name]) for name in names} == {"CEILING_EXCEEDED"}
