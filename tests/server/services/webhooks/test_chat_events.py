from tests.support.chat import new_chat


async def test_changes_to_personas_and_sources_reach_a_webhook(admin, receiver):
    await receiver.subscribe(admin, "persona.created", "source.created")
    await new_chat(admin)
    await receiver.wait_for(2)
    assert receiver.types == ["persona.created", "source.created"]
