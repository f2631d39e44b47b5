"""How a quiet tenant fares beside each way in which another caller can load the server.

`python -m benchmarks.neighbours TEXT` runs only the loads with that text in their name.
"""

import contextlib
import http.client
import json
import secrets
import sys
import tempfile
import threading
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import stage

_KEYS = 9000
_IMPORTED = 10_000


def _call(method: str, **params: Any) -> dict[str, Any]:
    return {"jsonrpc": "2.0", "id": 1, "method": method, "params": params}


def _headers(caller: str) -> dict[str, str]:
    return dict(zip(("X-API-Key", "X-Organization-ID"), caller.split(), strict=True))


def _send(port: int, body: Any, headers: dict[str, str], path: str = "/rpc") -> int | str:
    """Post `body` on a new connection, read the whole reply, and return its status."""
    data = body if isinstance(body, bytes) else json.dumps(body, separators=(",", ":")).encode()
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=120)) as connection:
        try:
            connection.request("POST", path, data, {"Content-Type": "application/json", **headers})
            response = connection.getresponse()
            while response.read(2**20):
                pass
        except OSError:
            return "hung up"
        return response.status


def _bomb() -> bytes:
    """900 MB of spaces, in under a megabyte of gzip."""
    packer = zlib.compressobj(9, wbits=31)
    return b"".join([*(packer.compress(b" " * 10**6) for _ in range(900)), packer.flush()])


@dataclass
class Watch:
    slowest: float = 0.0
    calls: int = 0
    errors: int = 0
    megabytes: float = 0.0
    statuses: Counter[int | str] = field(default_factory=Counter)


@contextlib.contextmanager
def watching(server: stage.Service, quiet: str, persona: str, watch: Watch) -> Iterator[None]:
    """Call as the quiet tenant every 10 ms, by turns with and without a query, and note the worst."""
    stopping = threading.Event()

    def call_on() -> None:
        while not stopping.wait(0.01):
            started = time.monotonic()
            status, _ = (
                server.call(quiet, "persona.get", id=persona)
                if watch.calls % 2
                else server.call(quiet, "auth.whoami")
            )
            watch.slowest = max(watch.slowest, time.monotonic() - started)
            watch.megabytes = max(watch.megabytes, server.megabytes)
            watch.calls += 1
            watch.errors += status != 200

    with ThreadPoolExecutor(1) as pool:
        calling = pool.submit(call_on)
        try:
            yield
            # A server may stall after it has answered.
            time.sleep(1)
        finally:
            stopping.set()
        calling.result()


def _rows(count: int, **settings: Any) -> list[dict[str, Any]]:
    return [{"name": "old", "hash": secrets.token_hex(32), **settings} for _ in range(count)]


def _import(port: int, admin: str, count: int, **settings: Any) -> int | str:
    return _send(port, _call("apiKeys.import", keys=_rows(count, **settings)), _headers(admin))


def _fill_and_delete_persona(server: stage.Service, admin: str) -> int | str:
    persona = server.call(admin, "persona.create", name="Crowded")[1]["id"]
    # In halves, which fit the body limit.
    for _ in range(2):
        if (status := _import(server.port, admin, _IMPORTED // 2, personaId=persona)) != 200:
            return status
    return _send(server.port, _call("persona.delete", id=persona), _headers(admin))


def _revoking_beside(
    server: stage.Service, admin: str, revocations: list[float], load: Callable[[], int | str]
) -> int | str:
    """Run `load`, and revoke one key of its organization after another until it has ended."""
    doomed = server.call(admin, "apiKeys.import", keys=_rows(250))[1]["ids"]
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(load)
        while doomed and not running.done():
            started = time.monotonic()
            if (status := server.call(admin, "apiKeys.revoke", id=doomed.pop())[0]) != 200:
                raise RuntimeError(f"a revocation gave {status}")
            revocations.append(time.monotonic() - started)
            time.sleep(0.1)
        return running.result()


def _loads(
    server: stage.Service, noisy: str, importer: str, revocations: list[float]
) -> dict[str, tuple[int, Callable[[], int | str]]]:
    """Each load by name: how many senders it has, and what each of them does."""
    send, key = partial(_send, server.port), _headers(noisy)
    revoking = partial(_revoking_beside, server, importer, revocations)
    slow_json = b"[" + b"1.5," * 250_000 + b"10000000000000000000]"

    def sign_in() -> int | str:
        address = {"X-Forwarded-For": "10." + ".".join(str(secrets.randbelow(256)) for _ in range(3))}
        return send(
            _call("session.login", email=f"{secrets.token_hex(4)}@example.com", password="wrong"), address
        )

    return {
        "No key: 4 gzip bodies of 900 MB": (4, partial(send, _bomb(), {"Content-Encoding": "gzip"})),
        "No key: 8 bodies of 1 MB of slow JSON": (8, partial(send, slow_json, {})),
        "No key: 8 bodies in 300,000 chunks": (
            8,
            partial(send, b"1\r\n \r\n" * 300_000 + b"0\r\n\r\n", {"Transfer-Encoding": "chunked"}),
        ),
        "No key: 64 batches of 100 calls": (64, partial(send, [_call("auth.whoami")] * 100, {})),
        "No key: 64 of `rpc.discover`": (64, partial(send, _call("rpc.discover"), {})),
        "No key: 64 sign-ins": (64, sign_in),
        "16 lists of 9,000 keys": (16, partial(send, _call("apiKeys.list"), key)),
        "The same with superjson": (16, partial(send, {}, key, "/api/trpc/apiKeys.list")),
        "A batch of 30 such lists": (1, partial(send, [_call("apiKeys.list")] * 30, key)),
        "64 pages of 1,000 audit events": (64, partial(send, _call("audit.list", limit=1000), key)),
        "64 batches of 100 queries": (64, partial(send, [_call("persona.get", id="per_0")] * 100, key)),
        "An import of 10,000 keys": (
            1,
            partial(revoking, partial(_import, server.port, importer, _IMPORTED)),
        ),
        "Giving a persona 10,000 keys, and deleting it": (
            1,
            partial(revoking, partial(_fill_and_delete_persona, server, importer)),
        ),
    }


def _measure(folder: Path, rounds: int, mongo_url: str | None, only: str) -> None:
    noisy, importer, quiet = (stage.make_keys(folder, count, mongo_url, _KEYS)[-1] for count in (_KEYS, 1, 1))
    flags = ["--trusted-proxies", "127.0.0.1", *(["--mongo-url", mongo_url] if mongo_url else [])]
    flags += ["--max-audit-bytes-per-day", str(10**12)]
    revocations: list[float] = []
    with stage.product(folder, *flags) as server:
        for admin in (noisy, importer, quiet):
            own_id = server.call(admin, "auth.whoami")[1]["keyId"]
            server.call(admin, "apiKeys.update", id=own_id, rateLimitMax=10**9)
            server.call(admin, "organization.update", maxKeys=10**6, maxKeysPerPersona=_IMPORTED)
        persona = server.call(quiet, "persona.create", name="Quiet")[1]["id"]
        print(
            "\n| Beside | Its replies | Seconds | Quiet calls | Errors | Slowest ms | Server MB |\n"
            + "|---" * 7
            + "|"
        )
        for name, (senders, send) in _loads(server, noisy, importer, revocations).items():
            if only not in name:
                continue
            watch, started = Watch(), time.monotonic()
            with watching(server, quiet, persona, watch), ThreadPoolExecutor(senders) as pool:
                for _ in range(rounds):
                    watch.statuses.update(
                        each.result() for each in [pool.submit(send) for _ in range(senders)]
                    )
                seconds = (time.monotonic() - started) / rounds
            replies = ", ".join(map(str, watch.statuses))
            figures = f"{watch.calls} | {watch.errors} | {watch.slowest * 1000:.0f} | {watch.megabytes:.0f}"
            print(f"| {name} | {replies} | {seconds:.1f} | {figures} |", flush=True)
    if revocations:
        print(f"\nThe slowest of {len(revocations)} revocations by the importer: {max(revocations):.2f} s.")


def neighbours(folder: Path, rounds: int, seconds: int, only: str = "") -> None:
    print("\nOn the embedded database:")
    _measure(folder, rounds, None, only)
    print("\nWith --mongo-url:")
    with stage.mongod(folder / "shared", replica_set=True) as (_, url):
        _measure(folder, rounds, url, only)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        neighbours(Path(temporary), rounds=2, seconds=0, only=" ".join(sys.argv[1:]))
