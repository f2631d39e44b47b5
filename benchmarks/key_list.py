"""What the list of keys costs in an organization that has 10,000 of them, with every policy on."""

import random
import time
from datetime import timedelta
from pathlib import Path
from statistics import median
from typing import Any

from pymongo import MongoClient, UpdateOne
from pymongo.database import Database

from benchmarks import stage
from server.auth.records import KEYS, MEMBERS, MemberRecord
from server.store.ids import new_id, now
from server.usage.store import KEY_USAGE

_KEYS, _OWNERS = 10_000, 2000
_POLICIES = {"maxKeyLifetimeDays": 365, "maxSecretAgeDays": 90, "disableUnusedAfterDays": 60}
_CALLS: dict[str, tuple[str, dict[str, Any]]] = {
    "The newest keys": ("apiKeys.search", {"descending": True}),
    "A search for text": ("apiKeys.search", {"search": "key 99"}),
    "The active keys": ("apiKeys.search", {"state": "active"}),
    "Sorted by name": ("apiKeys.search", {"sort": "name"}),
    "Sorted by expiry": ("apiKeys.search", {"sort": "expiresAt"}),
    "Sorted by last use": ("apiKeys.search", {"sort": "lastUsedAt"}),
    "Expiring soon": ("apiKeys.search", {"expiringSoon": True}),
    "Unused for 30 days": ("apiKeys.search", {"unusedForDays": 30}),
    "The preview of a policy": ("apiKeys.previewPolicies", {"maxSecretAgeDays": 30}),
}


def key_list(folder: Path, rounds: int, seconds: int) -> None:
    with stage.mongod(folder / "shared", replica_set=True) as (_, url):
        url = url.replace("/?", "/keys?")
        admin = stage.make_keys(folder, _KEYS, url, in_each=_KEYS)[-1]
        client: MongoClient[Any] = MongoClient(url)
        with client:
            _vary(client.get_database(), admin.split()[1])
        with stage.product(folder, "--mongo-url", url) as server:
            _milliseconds(server, admin, "organization.update", _POLICIES)
            print("\n| A page of 50, with its total | ms |\n|---|---|")
            for name, (method, params) in _CALLS.items():
                times = [_milliseconds(server, admin, method, params) for _ in range(rounds)]
                print(f"| {name} | {median(times):.0f} |", flush=True)


def _vary(database: Database[Any], organization_id: str) -> None:
    """Give the keys names, owners, ages and last uses."""
    chance = random.Random(0)
    owners = [
        MemberRecord(id=new_id("mem"), organization_id=organization_id, name="m") for _ in range(_OWNERS)
    ]
    database[MEMBERS].insert_many(owner.to_document() for owner in owners)
    changes, uses = [], []
    for key_id in database[KEYS].distinct("_id", {"role": "member"}):
        age = timedelta(days=chance.uniform(0, 200))
        name, owner = f"Key {chance.randrange(_KEYS)}", chance.choice(owners)
        fields = {"name": name, "owner_id": owner.id, "created_at": now() - age}
        changes.append(UpdateOne({"_id": key_id}, {"$set": fields}))
        uses.append({"_id": key_id, "total_requests": 1, "last_used_at": now() - age * chance.random()})
    database[KEYS].bulk_write(changes)
    database[KEY_USAGE].insert_many(uses)


def _milliseconds(server: stage.Service, caller: str, method: str, params: dict[str, Any]) -> float:
    started = time.perf_counter()
    status, _ = server.call(caller, method, **params)
    if status != 200:
        raise RuntimeError(f"{method} gave {status}")
    return (time.perf_counter() - started) * 1000
