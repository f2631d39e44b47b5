"""How long the dashboard takes to show a page of 10,000 keys, in Chromium.

Run it with `python -m benchmarks.dashboard`.
"""

import shutil
import sys
import tempfile
from datetime import timedelta
from functools import partial
from pathlib import Path
from statistics import median

from playwright.sync_api import Page, sync_playwright

from benchmarks import stage
from server.auth.records import KeyRecord
from server.services.admin_transaction import AdminTransaction, command_transaction
from server.services.keys.lifecycle import add_keys, with_new_secret
from server.store.database import Database
from server.store.ids import new_id, now
from tenantrpc.cli.common.database import on_database

_KEYS, _KEYS_PER_TRANSACTION, _ROUNDS = 10_000, 500, 9
_PASSWORD = "a password for one run"
_VIEWS = {
    "The first page": "",
    "A search by name": "search=customer+43",
    "A pasted key": "key={start}",
    "Active keys": "state=active",
    "Expiring soon": "view=expiring",
    "Unused": "view=unused",
    "By name": "sort=name",
    "By expiry": "sort=expiresAt",
    "By last use": "sort=-lastUsedAt",
}
# From the change of address to the frame that has the new rows.
_SHOW = """async (query) => {
  const [began, old] = [performance.now(), document.querySelector("table")];
  location.hash = `#/keys?${query}`;
  while ([null, old].includes(document.querySelector("table"))) await new Promise(requestAnimationFrame);
  return performance.now() - began;
}"""


def _fill(folder: Path, organization_id: str) -> str:
    """Add keys of many ages and expiries, and return the start of one."""

    async def add(tx: AdminTransaction, first: int) -> str:
        drafts = [
            KeyRecord(
                id=new_id("key"),
                organization_id=organization_id,
                name=f"Customer {number}",
                role="member",
                environment="live",
                scopes=["chat"],
                created_at=now() - timedelta(days=number % 90),
                expires_at=now() + timedelta(days=1 + number % 200),
            )
            for number in range(first, first + _KEYS_PER_TRANSACTION)
        ]
        keys = [(await with_new_secret(draft, "trk"))[0] for draft in drafts]
        await add_keys(tx, keys, "key.created")
        return keys[0].start

    async def fill(database: Database) -> str:
        for first in range(0, _KEYS, _KEYS_PER_TRANSACTION):
            start = await command_transaction(database, organization_id, partial(add, first=first))
        return start

    return on_database(fill, data_dir=str(folder / "tenantrpc-data"), mongo_url=None)


def _sign_in(page: Page, server: stage.Service, admin: str) -> None:
    _, member = server.call(admin, "members.create", name="Admin", email="admin@example.com", role="admin")
    page.goto(server.call(admin, "members.invite", id=member["id"])[1]["url"])
    for label in ("Password", "Type it again"):
        page.get_by_label(label).fill(_PASSWORD)
    page.keyboard.press("Enter")
    page.get_by_text(f"{_KEYS + 2:,} keys").wait_for()


def main(folder: Path) -> None:
    chromium = shutil.which("chromium") or sys.exit("Install chromium first.")
    admin = stage.make_keys(folder, 1)[-1]
    start = _fill(folder, admin.split()[1])
    with stage.product(folder) as server, sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page(locale="en-US")
        _sign_in(page, server, admin)
        queries = [query.format(start=start) for query in _VIEWS.values()]
        rounds = [[page.evaluate(_SHOW, query) for query in queries] for _ in range(_ROUNDS)]
    print("| View | ms |\n|---|---|")
    for name, times in zip(_VIEWS, zip(*rounds, strict=True), strict=True):
        print(f"| {name} | {median(times):.0f} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
