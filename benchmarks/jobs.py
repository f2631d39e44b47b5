"""How many jobs a process runs, how soon one starts, and how a quiet tenant fares beside many."""

import time
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from pymongo import MongoClient
from pymongo.database import Database

from benchmarks import stage
from benchmarks.neighbours import Watch, watching
from benchmarks.report import print_heads, print_row
from server.auth.records import ORGANIZATIONS
from server.jobs.documents import JOBS
from server.services.operator import keys as operator_keys
from server.store.ids import new_id
from tenantrpc.cli.common.database import on_database

_LATER = "2999-01-01T00:00:00Z"
_MANY = 10_000
_OF_A_ROUND = 2000
_ENQUEUED_TOGETHER = 500


def jobs(folder: Path, rounds: int, seconds: int) -> None:
    """Jobs are enqueued for later and then made due at once, so that a rate is of running them alone."""
    with stage.mongod(folder / "shared", replica_set=True) as (_, url):
        noisy, quiet = (stage.make_keys(folder, 1, url)[-1] for _ in range(2))
        _, operator = on_database(
            lambda database: operator_keys.create(database, "Bench", []), data_dir="", mongo_url=url
        )
        flags = ["--procedures", str(stage.HERE / "jobs_app.py"), "--mongo-url", url]
        client: MongoClient[Any] = MongoClient(url)
        with client, stage.product(folder, *flags) as server:
            site = _Site(server, client["tenantrpc"], noisy, quiet)
            delays = [site.delay() for _ in range(20 * rounds)]
            print(f"\nOn an idle server, a job starts {median(delays):.0f} ms after its call was sent")
            print(f"(the median of {len(delays)}; the slowest took {max(delays):.0f} ms).")
            print_heads("Each job", "Jobs/s")
            for kind, does in (("empty", "Nothing"), ("insert", "One insert"), ("step", "One step")):
                print_row(does, f"{median(site.rate(kind) for _ in range(rounds)):,.0f}")
            print_heads("Beside", "Seconds", "Quiet job, slowest ms", "Quiet call, slowest ms", "Errors")
            site.enqueue("insert", _MANY)
            site.beside("10,000 jobs of one insert", site.make_due)
            site.enqueue("slow", _MANY)
            site.beside("10,000 jobs of 5 s each, for 15 s", site.make_due, seconds=15)
            site.beside("A job with 1 MB of params, 5 times", site.send_large_params)
            site.add_organizations(_MANY)
            site.beside("A schedule's tick for 10,000 organizations", partial(site.tick, operator))


class _Site:
    def __init__(self, server: stage.Service, database: Database[Any], noisy: str, quiet: str) -> None:
        self._server, self._database, self._noisy, self._quiet = server, database, noisy, quiet
        self._jobs, self._call = database[JOBS], server.result
        for admin in (noisy, quiet):
            self._call(
                admin, "apiKeys.update", id=self._call(admin, "auth.whoami")["keyId"], rateLimitMax=10**9
            )
        self._persona = self._call(quiet, "persona.create", name="Quiet")["id"]

    def delay(self) -> float:
        """Return the milliseconds from sending the quiet tenant's call to the start of its job."""
        time.sleep(0.1)
        sent, job = time.time(), self._call(self._quiet, "work.start")
        while job["result"] is None:
            time.sleep(0.02)
            job = self._call(self._quiet, "work.status", id=job["id"])
        return float(job["result"] - sent) * 1000

    def enqueue(self, kind: str, count: int) -> None:
        for _ in range(count // _ENQUEUED_TOGETHER):
            self._call(self._noisy, "work.start", kind=kind, count=_ENQUEUED_TOGETHER, at=_LATER)

    def make_due(self) -> None:
        self._jobs.update_many(
            {"name": "work.task", "state": "waiting"}, {"$set": {"due_at": datetime.now(UTC)}}
        )

    def rate(self, kind: str) -> float:
        self._jobs.delete_many({"recurring": None})
        self.enqueue(kind, _OF_A_ROUND)
        self.make_due()
        while self._has_work():
            time.sleep(0.5)
        ends = sorted(job["finished_at"] for job in self._jobs.find({"state": "succeeded"}, ["finished_at"]))
        return (len(ends) - 1) / float((ends[-1] - ends[0]).total_seconds())

    def send_large_params(self) -> None:
        rows = [{"number": f"{number:012}", "city": "Oslo"} for number in range(25_000)]
        for _ in range(5):
            self._call(self._noisy, "work.startCount", rows=rows)

    def add_organizations(self, count: int) -> None:
        organizations = self._database[ORGANIZATIONS]
        model = organizations.find().next()
        organizations.insert_many(model | {"_id": new_id("org")} for _ in range(count))

    def tick(self, operator_key: str) -> None:
        self._call(operator_key, "jobs.run", name="work.nightly")

    def beside(self, name: str, begin: Callable[[], None], seconds: float = 600) -> None:
        watch, started = Watch(), time.monotonic()
        delays: list[float] = []
        with watching(self._server, self._quiet, self._persona, watch):
            begin()
            while not delays or (self._has_work() and time.monotonic() < started + seconds):
                delays += [self.delay() for _ in range(5)]
            took = time.monotonic() - started
        print_row(name, f"{took:.0f}", f"{max(delays):.0f}", f"{watch.slowest * 1000:.0f}", str(watch.errors))
        self._jobs.delete_many({"recurring": None})

    def _has_work(self) -> bool:
        pending = {"$or": [{"due_at": {"$exists": True}}, {"leased_until": {"$exists": True}}]}
        return self._jobs.find_one(pending | {"recurring": None}, ["_id"]) is not None
