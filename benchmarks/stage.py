"""The servers and stores under measurement, all on loopback."""

import asyncio
import contextlib
import json
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import orjson
import psutil
from pymongo import MongoClient

from benchmarks.checkouts import TODAY, Checkout
from server.auth.records import KeyRecord
from server.services.admin_transaction import AdminTransaction, command_transaction
from server.services.keys.lifecycle import add_keys, with_new_secret
from server.services.operator import tenants
from server.store.connect.mongod import find_binary
from server.store.database import Database
from server.store.ids import new_id
from tenantrpc.cli.common.database import on_database

HERE = Path(__file__).parent
_KEYS_AN_ORGANIZATION = 2500


@dataclass(frozen=True)
class Service:
    process: subprocess.Popen[bytes]
    port: int
    folder: Path

    @property
    def megabytes(self) -> float:
        return psutil.Process(self.process.pid).memory_info().rss / 1e6

    @property
    def cpu_seconds(self) -> float:
        times = psutil.Process(self.process.pid).cpu_times()
        return times.user + times.system

    def stop(self) -> float:
        """Stop it, and return the seconds that this took."""
        started = time.monotonic()
        self.process.terminate()
        self.process.wait()
        return time.monotonic() - started

    def call(self, caller: str, method: str, **params: Any) -> tuple[int, Any]:
        """`caller` is as `make_keys` gives it, or an operator key. Returns the status and the reply."""
        headers = dict(zip(("X-API-Key", "X-Organization-ID"), caller.split(), strict=False))
        path = "/rpc" if "X-Organization-ID" in headers else "/operator/rpc"
        body = orjson.dumps({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
        request = urllib.request.Request(f"http://127.0.0.1:{self.port}{path}", body, headers)
        try:
            with urllib.request.urlopen(request, timeout=60) as response:
                return response.status, json.load(response)["result"]
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def result(self, caller: str, method: str, **params: Any) -> Any:
        """Do `call`, which must succeed."""
        status, result = self.call(caller, method, **params)
        if status != 200:
            raise RuntimeError(f"{method} gave {status}: {result}")
        return result


@contextlib.contextmanager
def service(*command: object, cwd: Path) -> Iterator[Service]:
    """Run `command`, in which PORT stands for a free port. Its output goes to a file, as in production."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    words = [str(port if word == "PORT" else word) for word in command]
    log = cwd / f"{port}.log"
    with log.open("wb") as output, subprocess.Popen(words, cwd=cwd, stdout=output, stderr=output) as process:
        try:
            while not _answers(port, is_product="tenantrpc" in words):
                if process.poll() is not None:
                    raise RuntimeError(f"{words[0]} did not start:\n{log.read_text()}")
                time.sleep(0.05)
            yield Service(process, port, cwd)
        finally:
            process.terminate()


def _answers(port: int, *, is_product: bool) -> bool:
    try:
        # The product takes its port before it is ready.
        if is_product:
            urllib.request.urlopen(f"http://127.0.0.1:{port}/readyz", timeout=60).close()
        else:
            socket.create_connection(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


def product(
    folder: Path, *flags: str, checkout: Checkout = TODAY
) -> contextlib.AbstractContextManager[Service]:
    return service(*checkout.command, "serve", "--port", "PORT", *flags, cwd=folder)


def baseline(folder: Path) -> contextlib.AbstractContextManager[Service]:
    return service(sys.executable, HERE / "baseline.py", "PORT", cwd=folder)


def redis(folder: Path) -> contextlib.AbstractContextManager[Service]:
    return service("redis-server", "--bind", "127.0.0.1", "--port", "PORT", "--save", "", cwd=folder)


@contextlib.contextmanager
def mongod(folder: Path, *, replica_set: bool) -> Iterator[tuple[Service, str]]:
    folder.mkdir()
    flags = ["--replSet", "bench"] if replica_set else []
    command = [find_binary().path, "--dbpath", folder, "--port", "PORT", "--nounixsocket", *flags]
    with service(*command, cwd=folder) as running:
        url = f"mongodb://127.0.0.1:{running.port}/?directConnection=true"
        client: MongoClient[Any] = MongoClient(url)
        with client:
            if replica_set:
                client.admin.command("replSetInitiate")
            while not client.admin.command("hello")["isWritablePrimary"]:
                time.sleep(0.1)
        yield running, url


def make_keys(
    folder: Path, count: int, mongo_url: str | None = None, in_each: int = _KEYS_AN_ORGANIZATION
) -> list[str]:
    """Keys whose limit no run reaches, each with a space and its organization. The last is an admin's.

    They are spread over organizations, with up to `in_each` in each.
    """

    async def add(tx: AdminTransaction, count: int) -> list[str]:
        organization = tx.organization.id
        drafts = [
            KeyRecord(
                id=new_id("key"),
                organization_id=organization,
                name="bench",
                role="member",
                environment="live",
                scopes=["personas:read", "chat"],
                rate_limit_max=10**9,
            )
            for _ in range(count)
        ]
        made = await asyncio.gather(*(with_new_secret(draft, "trk") for draft in drafts))
        await add_keys(tx, [key for key, _ in made], "key.created")
        return [f"{text} {organization}" for _, text in made]

    async def make(database: Database) -> list[str]:
        lines: list[str] = []
        while len(lines) < count:
            admin = await tenants.create_organization(database, "Benchmark")
            more = min(count - len(lines), in_each)
            lines += await command_transaction(database, admin.organization_id, partial(add, count=more))
        return [*lines, f"{admin.key} {admin.organization_id}"]

    return on_database(make, data_dir=str(folder / "tenantrpc-data"), mongo_url=mongo_url, may_create=True)
