"""How long the usage and audit pages wait, in an organization with many keys and a long history."""

import time
from datetime import timedelta
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from pymongo import MongoClient
from pymongo.database import Database

from benchmarks import stage
from schemas.base import format_time
from server.audit import AUDIT, audit_event
from server.auth.records import KEYS
from server.store.ids import new_id, now
from server.usage.rollups import roll_up
from server.usage.store import USAGE
from tenantrpc.cli.common.database import on_database

_KEYS = 10_000
_DAYS = 90
_EVENTS_A_KEY = 10


def activity(folder: Path, rounds: int, _: int) -> None:
    with stage.mongod(folder / "shared", replica_set=True) as (_mongod, url):
        admin = stage.make_keys(folder, 1, url)[-1]
        with stage.product(folder, "--mongo-url", url) as server:
            client: MongoClient[Any] = MongoClient(url)
            with client:
                _fill(client.get_default_database("tenantrpc"), admin.split()[1])

            def show(title: str, method: str, **params: Any) -> None:
                times = []
                for _ in range(rounds):
                    started = time.perf_counter()
                    if (status := server.call(admin, method, **params)[0]) != 200:
                        raise RuntimeError(f"{method} gave {status}")
                    times.append(time.perf_counter() - started)
                print(f"| `{method}`, {title} | {median(times) * 1000:,.0f} |", flush=True)

            print("\n| Call | ms |\n|---|---|")
            show("before the rollups", "usage.topKeys", since=format_time(now() - timedelta(days=_DAYS)))
            started = time.perf_counter()
            rolling = partial(roll_up, organization_id=admin.split()[1], retention_days=_DAYS)
            on_database(rolling, data_dir=str(folder), mongo_url=url)
            print(f"| Making every rollup | {(time.perf_counter() - started) * 1000:,.0f} |")
            for days in (1, 30, _DAYS):
                since = format_time(now() - timedelta(days=days))
                show(f"{days} d", "usage.summary", since=since, interval="day" if days > 1 else "hour")
                show(f"{days} d", "usage.topKeys", since=since)
            show(
                "7 d, one procedure",
                "usage.topKeys",
                since=format_time(now() - timedelta(days=7)),
                procedure="orders.call1",
            )
            show("one name", "audit.values", field="targetId", search="customer 4321")
            show("the actions", "audit.values", field="action")


def _fill(database: Database[Any], organization_id: str) -> None:
    """Each key has one count on each day, and a few audit events."""
    tenant = {"organization_id": organization_id, "environment": "live"}
    names = {new_id("key"): f"Customer {number}" for number in range(_KEYS)}
    model = database[KEYS].find_one(tenant) or {}
    database[KEYS].insert_many(
        model | {"_id": key, "name": name, "lookups": [key]} for key, name in names.items()
    )
    for _ in range(_EVENTS_A_KEY):
        database[AUDIT].insert_many(
            audit_event("key.updated", target_id=key, target_name=name, **tenant)
            for key, name in names.items()
        )
    this_hour = now().replace(minute=0, second=0, microsecond=0)
    for day in reversed(range(_DAYS)):
        database[USAGE].insert_many(
            {
                **tenant,
                "key_id": key,
                "hour": this_hour - timedelta(days=day, hours=23 - number * 24 // _KEYS),
                "procedure": f"orders.call{number % 20}",
                "outcome": "OK" if number % 13 else "RATE_LIMIT_EXCEEDED",
                "refused": not number % 13,
                "count": 1 + number % 97,
            }
            for number, key in enumerate(names)
        )
