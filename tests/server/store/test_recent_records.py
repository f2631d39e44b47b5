import bson

from server.store.recent_records import RecentRecords


async def test_only_the_latest_bytes_are_remembered(server):
    recent, source = RecentRecords(dict, 100_000), server.runtime.database["any"]
    replies = [bson.encode({"number": number, "text": "x" * 30_000}) for number in range(10)]
    made = [recent.decode(reply, source) for reply in replies]
    assert recent.decode(replies[-1], source) is made[-1]
    again = recent.decode(replies[-4], source)
    assert again == made[-4] and again is not made[-4]
