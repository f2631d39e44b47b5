"""What a page of an app's records costs in a small collection, and in a large one."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from pymongo import MongoClient

from benchmarks import stage
from benchmarks.records_app import TICKETS
from server.records.declarations import APP_RECORDS
from server.store.ids import new_id
from server.store.indexes.builds import BlockingCollection, stored_indexes

_SIZES = (100, 100_000)


def records(folder: Path, rounds: int, seconds: int) -> None:
    """Each size has a database and a server of its own, so the small one's indexes are small too."""
    flags = ["--procedures", str(stage.HERE / "records_app.py"), "--mongo-url"]
    with stage.mongod(folder / "shared", replica_set=True) as (_, url):
        urls = [url.replace("/?", f"/records{size}?") for size in _SIZES]
        callers = [stage.make_keys(folder, 1, each)[0] for each in urls]
        with stage.product(folder, *flags, urls[0]) as small, stage.product(folder, *flags, urls[1]) as large:
            for each, caller, size in zip(urls, callers, _SIZES, strict=True):
                client: MongoClient[Any] = MongoClient(each)
                with client:
                    _fill(client.get_database()[APP_RECORDS], caller.split()[1], size)
            few, many = map(_calls, (small, large), callers, _SIZES)
            print(
                f"\n| Call | {_SIZES[0]:,} records, ms | {_SIZES[1]:,} records, ms | Ratio |\n{'|---' * 4}|"
            )
            for name in few:
                runs = [
                    [_median_ms(calls[name], seconds / 2) for calls in (few, many)] for _ in range(rounds)
                ]
                times = " | ".join(f"{median(column):.1f}" for column in zip(*runs, strict=True))
                print(f"| {name} | {times} | {median(b / a for a, b in runs):.2f} |", flush=True)


def _fill(collection: BlockingCollection, organization_id: str, size: int) -> None:
    while TICKETS.declared_indexes.keys() - {
        name for name, index in stored_indexes(collection).items() if index.is_ready
    }:
        time.sleep(0.1)
    tenant = {"organization_id": organization_id, "environment": "live", "collection": TICKETS.name}
    tickets = (
        {"number": n, "title": f"Ticket {n}", "status": "open" if n % 4 else "closed", "priority": n % 5}
        for n in range(size)
    )
    collection.insert_many({"_id": new_id("rec"), **tenant, "data": data} for data in tickets)


def _calls(server: stage.Service, caller: str, size: int) -> dict[str, Callable[[], Any]]:
    call = partial(server.result, caller)
    page = partial(call, "tickets.list")
    cursor, to_skip = None, size * 3 // 8
    while to_skip:
        skipped = page(sort="-priority", cursor=cursor, limit=min(to_skip, 1000))
        cursor, to_skip = skipped["nextCursor"], to_skip - len(skipped["items"])
    return {
        "The first page, indexed": partial(page, sort="-priority"),
        "A page half-way through, indexed": partial(page, sort="-priority", cursor=cursor),
        "The first page, with no index for its sort": partial(page, sort="title"),
        "An atomic create with a unique number": partial(call, "tickets.create"),
    }


def _median_ms(call: Callable[[], Any], seconds: float) -> float:
    times: list[float] = []
    while sum(times) < seconds:
        started = time.perf_counter()
        call()
        times.append(time.perf_counter() - started)
    return median(times) * 1000
