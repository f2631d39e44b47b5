"""Filling a database with organizations and keys, quickly, for any commit.

The commit's own command makes one organization, with the indexes and the format version. The rest are
copies of its documents, so a server meets only the fields that it would have written itself.
"""

import contextlib
import subprocess
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from pymongo import MongoClient
from pymongo.database import Database

from benchmarks.checkouts import Checkout
from server.auth import key_format
from server.auth.hashing import KEY_HASHER
from server.auth.records import KEYS, MEMBERS, ORGANIZATIONS, PLANS, MemberRecord, PlanRecord, StoredLimits
from server.store.connect.embedded import EmbeddedDatabase
from server.store.database import Document
from server.store.ids import new_id

_OUT_OF_REACH = 10**9
_KEYS_AN_OWNER = 5
_LIMITS: StoredLimits = {
    "windows": [{"max": _OUT_OF_REACH, "time_window": 60_000, "applies_to": None}],
    "quota": {"max": _OUT_OF_REACH, "period": "month", "applies_to": None},
}
_PLAN = PlanRecord(id="bench", limits=dict(_LIMITS))
_MEMBER_KEY = {"role": "member", "scopes": ["personas:read", "chat"]}


class Tenant(NamedTuple):
    """An organization's keys. Each is given as the key and the organization's id, with a space between."""

    admin: str
    callers: list[str]


def callers_of(tenants: list[Tenant]) -> list[str]:
    return [caller for tenant in tenants for caller in tenant.callers]


def spread(keys: int, organizations: int) -> list[int]:
    """How many of the keys each organization gets: as even as can be, and at least one."""
    return [max(1, len(range(number, keys, organizations))) for number in range(organizations)]


class Population:
    def __init__(self, database: Database[Any]) -> None:
        self._database = database
        self._organization: Document = database[ORGANIZATIONS].find().next()
        self._key: Document = database[KEYS].find().next() | {"rate_limit_max": _OUT_OF_REACH}

    def add(
        self, callers: list[int], *, keys: int = 0, role: str = "member", plan: bool = False
    ) -> list[Tenant]:
        """Add an organization for each number in `callers`, with an admin and that many keys to call with.

        Keys that nobody uses fill each up to `keys`. With `plan` it is on one, and members who have limits
        own the callers' keys. No run reaches any limit.
        """
        if plan:
            self._database[PLANS].replace_one({"_id": _PLAN.id}, _PLAN.to_document(), upsert=True)
        with ThreadPoolExecutor(4) as pool:
            return list(pool.map(lambda count: self._add_one(count, keys, role, plan), callers))

    def _add_one(self, callers: int, keys: int, role: str, plan: bool) -> Tenant:
        organization_id, unused = new_id("org"), max(0, keys - callers - 1)
        organization = {"_id": organization_id, "keys_ever_made": 1 + callers + unused}
        admin = self._key | {"organization_id": organization_id}
        caller = admin if role == "admin" else admin | _MEMBER_KEY
        drafts = [admin, *[caller] * callers]
        if plan:
            organization["plan_id"] = _PLAN.id
            owners = [
                MemberRecord(id=new_id("mem"), organization_id=organization_id, name="bench", limits=_LIMITS)
                for _ in range(0, callers, _KEYS_AN_OWNER)
            ]
            self._database[MEMBERS].insert_many(owner.to_document() for owner in owners)
            drafts[1:] = [caller | {"owner_id": owners[n // _KEYS_AN_OWNER].id} for n in range(callers)]
        made = [_with_secret(draft) for draft in drafts]
        documents = [key | {"hash": KEY_HASHER.hash(text)} for key, text in made]
        # These keep the hash of another secret, which spares an Argon2 run for each.
        documents += [_with_secret(caller)[0] for _ in range(unused)]
        self._database[ORGANIZATIONS].insert_one(self._organization | organization)
        self._database[KEYS].insert_many(documents)
        first, *others = (f"{text} {organization_id}" for _, text in made)
        return Tenant(first, others)


def _with_secret(key: Document) -> tuple[Document, str]:
    text = key_format.generate("trk", key["role"], "live")
    names = {"_id": new_id("key"), "start": text.start, "lookup": text.lookup, "lookups": [text.lookup]}
    return key | names, text.whole


@contextlib.contextmanager
def populating(checkout: Checkout, folder: Path, mongo_url: str | None = None) -> Iterator[Population]:
    """Open a new database: the one at `mongo_url`, or the embedded one of a server that runs in `folder`."""
    folder.mkdir(exist_ok=True)
    with contextlib.ExitStack() as stack:
        url = mongo_url or stack.enter_context(EmbeddedDatabase(str(folder / "tenantrpc-data")).borrowed())
        command = [*checkout.command, "orgs", "create", "Benchmark", "--mongo-url", url]
        subprocess.run(command, cwd=folder, stdout=subprocess.DEVNULL, check=True)
        client: MongoClient[Any] = stack.enter_context(MongoClient(url, w=1))
        yield Population(client.get_default_database("tenantrpc"))
