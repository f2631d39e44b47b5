"""How long the console's calls wait among 10,000 organizations, and how long closing their months takes."""

import time
from datetime import timedelta
from pathlib import Path
from statistics import median
from typing import Any

from pymongo import MongoClient
from pymongo.database import Database

from benchmarks import stage
from server.auth.records import ORGANIZATIONS
from server.services.operator import keys
from server.services.statements.reading import STATEMENTS
from server.store.ids import new_id, now
from server.usage.billing import BILLING
from tenantrpc.cli.common.database import on_database

_ORGANIZATIONS = 10_000
_HOURS = 24


def console(folder: Path, rounds: int, _: int) -> None:
    with stage.mongod(folder / "shared", replica_set=True) as (_mongod, url):
        stage.make_keys(folder, 1, url)
        key = on_database(lambda db: keys.create(db, "Staff", []), data_dir=str(folder), mongo_url=url)[1]
        client: MongoClient[Any] = MongoClient(url)
        with client:
            database = client.get_default_database("tenantrpc")
            last = fill(database)
            with stage.product(folder, "--mongo-url", url) as server:
                started = time.perf_counter()
                while database[STATEMENTS].estimated_document_count() < _ORGANIZATIONS:
                    time.sleep(0.5)
                print("\n| Call | ms |\n|---|---|")
                print(f"| Closing every month | {(time.perf_counter() - started) * 1000:,.0f} |")

                def show(method: str, **params: Any) -> None:
                    times = []
                    for _ in range(rounds):
                        started = time.perf_counter()
                        server.result(key, method, **params)
                        times.append(time.perf_counter() - started)
                    print(f"| `{method}` {params} | {median(times) * 1000:,.0f} |", flush=True)

                show("orgs.list", limit=25)
                show("orgs.list", limit=25, search=f"customer {_ORGANIZATIONS - 1}")
                show("orgs.largest")
                show("usage.busiest", hours=1)
                show("usage.busiest", hours=_HOURS)
                show("statements.get", organizationId=last)
                show("statements.list", limit=100)
                show("audit.list", limit=25)


def fill(database: Database[Any]) -> str:
    """Add organizations whose last month is still to be closed, with calls in each of the last hours."""
    this_hour = now().replace(minute=0, second=0, microsecond=0)
    last_month = this_hour.replace(day=1) - timedelta(days=1)
    model = (database[ORGANIZATIONS].find_one() or {}) | {"created_at": last_month, "statement_due_at": None}
    ids = [new_id("org") for _ in range(_ORGANIZATIONS)]
    database[ORGANIZATIONS].insert_many(
        model | {"_id": each, "name": f"Customer {number}", "stored_bytes": number * 997}
        for number, each in enumerate(ids)
    )
    for hour in (last_month, *(this_hour - timedelta(hours=back) for back in range(_HOURS))):
        database[BILLING].insert_many(
            {"_id": f"{each}/{hour.timestamp():.0f}", "organization_id": each, "hour": hour}
            | {"count": number, "refused": number % 7, "units": number * 2}
            for number, each in enumerate(ids)
        )
    return ids[-1]
