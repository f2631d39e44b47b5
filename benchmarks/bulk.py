"""Writing, summing and upgrading many of an app's records, beside a quiet tenant's calls."""

import os
import time
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

from pymongo import MongoClient

from benchmarks import stage
from benchmarks.neighbours import Watch, watching
from benchmarks.report import print_heads, print_row
from server.jobs.documents import JOBS

_RECORDS = 100_000
_TOGETHER = 5000


def bulk(folder: Path, rounds: int, seconds: int) -> None:
    with stage.mongod(folder / "shared", replica_set=True) as (_, url):
        owner, quiet = (stage.make_keys(folder, 1, url)[-1] for _ in range(2))
        serve = partial(
            stage.product, folder, "--procedures", str(stage.HERE / "bulk_app.py"), "--mongo-url", url
        )

        def row(name: str, server: stage.Service, times: int, work: Callable[[], object]) -> None:
            watch, took = Watch(), []
            with watching(server, quiet, persona, watch):
                for _ in range(times):
                    started = time.monotonic()
                    work()
                    took.append(time.monotonic() - started)
            print_row(name, f"{median(took):.2f}", f"{watch.slowest * 1000:.0f}", str(watch.errors))

        print_heads("Work", "Seconds", "Quiet call, slowest ms", "Errors")
        with serve() as server:
            server.result(
                quiet, "apiKeys.update", id=server.result(quiet, "auth.whoami")["keyId"], rateLimitMax=10**9
            )
            persona = server.result(quiet, "persona.create", name="Quiet")["id"]
            call, firsts = partial(server.result, owner), count(0, _TOGETHER)
            insert = partial(call, "parcels.insert", count=_TOGETHER)
            row("`insert_many` of 5,000", server, _RECORDS // _TOGETHER, lambda: insert(first=next(firsts)))
            row(
                "`update_many` of 5,000",
                server,
                rounds,
                partial(call, "parcels.update", first=0, count=_TOGETHER),
            )
            row("`totals` of 100,000 in 5 groups", server, rounds, partial(call, "parcels.totals"))
        client: MongoClient[Any] = MongoClient(url)
        with client, mock.patch.dict(os.environ, BENCH_UPGRADED="1"):
            with serve("--max-jobs", "0") as server:
                for name, method in (("`totals`", "totals"), ("A sorted page", "sortedPage")):
                    work = partial(server.result, owner, f"parcels.{method}")
                    row(f"{name} of 100,000 that await an upgrade", server, 1, work)

            def upgraded() -> None:
                while not client["tenantrpc"][JOBS].find_one(
                    {"name": "upgrade/parcels/1", "state": "succeeded"}
                ):
                    time.sleep(0.25)

            with serve() as server:
                row("The upgrade of 100,000", server, 1, upgraded)
