"""Several processes' swaps on a real MongoDB, in orders that no test through the wire could choose."""

import asyncio
import itertools
import random

import pytest

from server.ratelimit.backends import mongo_ledgers
from server.ratelimit.backends.base import MISSING, StoredLedger, Swap, version_of
from server.ratelimit.backends.mongo_ledgers import MongoLedgers
from server.store.database import connect

FAR = 4e9
KEYS = [f"key/{number}" for number in range(4)]
_names = itertools.count()


class Process:
    """Counts as a limiter does: on its own copies, which a conflict corrects."""

    def __init__(self, database):
        self.store, self.copies = MongoLedgers(database), {}
        self.name, self.batch_numbers = f"p{next(_names)}", itertools.count()

    async def count(self, root, *others, add=1):
        """Add to each ledger, and return their counts."""
        for _ in range(4):
            held = {name: self.copies.get(name, MISSING) for name in (root, *others)}
            counts = {name: (0 if copy == MISSING else int(copy.ledger)) + add for name, copy in held.items()}
            first, *rest = (
                Swap(name, held[name].version, b"%d" % count if add else None, FAR)
                for name, count in counts.items()
            )
            version = version_of(self.name, next(self.batch_numbers))
            if conflicts := await self.store.swap([first._replace(others=rest)], version):
                self.copies |= conflicts[root]
                continue
            if add:
                self.copies |= {name: StoredLedger(version, b"%d" % count) for name, count in counts.items()}
            return counts
        pytest.fail("A swap with no rival kept conflicting.")


@pytest.fixture
async def database(cleared_mongo_url):
    async with connect(cleared_mongo_url) as database:
        yield database


@pytest.mark.parametrize("seed", range(4))
async def test_no_order_of_swaps_copies_and_deaths_loses_a_count(database, seed, monkeypatch):
    monkeypatch.setattr(mongo_ledgers, "_RECENT_BYTES", 400 if seed % 2 else 10**6)
    chance, truth = random.Random(seed), dict.fromkeys(["root", *KEYS], 0)
    processes, current, stalled = [Process(database) for _ in range(3)], 0, []
    for _ in range(250):
        current = chance.randrange(3) if chance.random() < 0.25 else current
        process = processes[current]
        match chance.choices(["spend", "look", "copy", "die", "forget", "stall"], [12, 3, 3, 1, 1, 2])[0]:
            case "spend" | "look" as action:
                names, add = ["root", *chance.sample(KEYS, chance.randint(0, 2))], int(action == "spend")
                truth |= {name: truth[name] + add for name in names}
                assert await process.count(*names, add=add) == {name: truth[name] for name in names}
            case "copy":
                await process.store._copy_listed()
            case "die":
                processes[current] = Process(database)
            case "forget":
                process.copies.pop(chance.choice(KEYS), None)
            case "stall":
                # A reader that was held up copies what the root listed long ago.
                await process.store._copy(stalled)
                stalled = await database["counters"].find({"_id": "root"}).to_list(None)
    stored = await MongoLedgers(database).read_all()
    assert {name: int(text) for name, text in stored.items()} == truth


async def test_a_streak_writes_only_its_root_until_it_is_copied(database):
    process = Process(database)
    async with process.store.running():
        with pytest.MonkeyPatch.context() as patch:
            await process.count("root", *KEYS)
            patch.setattr(process.store._counters, "find", None)
            assert await process.count("root", KEYS[0]) == {"root": 2, KEYS[0]: 2}
    rows = await database["counters"].find().to_list(None)
    assert {row["_id"]: int(row["ledger"]) for row in rows} == dict.fromkeys(KEYS, 1) | {
        "root": 2,
        KEYS[0]: 2,
    }
    assert not any("recent" in row for row in rows)


async def test_a_ledger_that_leaves_its_root_takes_its_count_along(database):
    process, other = Process(database), Process(database)
    await process.count("root", "key")
    await process.count("root", "key")
    assert await process.count("key") == {"key": 3}
    assert await other.count("key") == {"key": 4}
    await process.store._copy_listed()
    assert await process.count("root", "key") == {"root": 3, "key": 5}


async def test_a_busy_key_that_was_once_written_without_its_root_goes_on_being_saved(database):
    process, other = Process(database), Process(database)
    copy = process.store._copy

    async def copy_as_a_call_arrives(roots):
        process.store._copy = copy
        await process.count("root", "key")
        return await copy(roots)

    await process.count("root", "key")
    await other.count("key")
    for _ in range(10):
        process.store._copy = copy_as_a_call_arrives
        await process.store._copy_listed()
    # Of the 12, it lacks the two that were listed by the time that the first copy noticed.
    assert await MongoLedgers(database).read_all() == {"root": b"11", "key": b"10"}


async def test_of_two_copies_that_race_to_make_a_row_the_later_count_stays(database):
    process = Process(database)
    for attempt in range(10):
        keys, listed = [f"key/{attempt}/{number}" for number in range(300)], []
        for _ in range(2):
            await process.count("root", *keys)
            listed.append(await database["counters"].find({"_id": "root"}).to_list(None))
        await asyncio.gather(*(MongoLedgers(database)._copy(roots) for roots in listed))
        assert await database["counters"].distinct("ledger", {"_id": {"$in": keys}}) == [b"2"]
        await process.store._copy_listed()


async def test_a_root_outlasts_what_it_lists(database):
    store = MongoLedgers(database)
    await store.swap([Swap("root", "", b"1", 3e9, others=[Swap("key", "", b"1", FAR)])], version_of("p", 0))
    assert await store.swap([Swap("root", version_of("p", 0), b"2", 3e9)], version_of("p", 1)) == {}
    assert (await database["counters"].find_one({"_id": "root"}))["lapses_at"].timestamp() >= FAR
