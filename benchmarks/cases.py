"""What is measured. Each case gets an empty folder, a number of rounds and the length of a run."""

import contextlib
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from benchmarks import stage
from benchmarks.activity import activity
from benchmarks.key_list import key_list
from benchmarks.load import Sample, Target, run_wrk, warm
from benchmarks.neighbours import neighbours
from benchmarks.records import records
from benchmarks.report import print_table, take_turns
from benchmarks.search import search
from server.auth import key_format

KEYS = 500
_PEER_WARM_UP_SECONDS = 20


def _keys_file(folder: Path, name: str, lines: list[str]) -> Path:
    path = folder / f"{name}.keys"
    path.write_text("\n".join(lines) + "\n")
    return path


def speed(folder: Path, rounds: int, seconds: int) -> None:
    with contextlib.ExitStack() as stack:
        own_keys = _keys_file(folder, "embedded", stage.make_keys(folder, KEYS)[:-1])
        _, url = stack.enter_context(stage.mongod(folder / "shared", replica_set=True))
        shared_keys = _keys_file(folder, "shared", stage.make_keys(folder, KEYS, url)[:-1])
        redis_url = f"redis://127.0.0.1:{stack.enter_context(stage.redis(folder)).port}"
        floor = stack.enter_context(stage.floor(folder))
        peer = stack.enter_context(stage.peer(folder, folder / "peer.keys", KEYS))
        embedded = stack.enter_context(stage.product(folder))
        in_redis = stack.enter_context(stage.product(folder, "--mongo-url", url, "--redis-url", redis_url))
        in_mongodb = stack.enter_context(stage.product(folder, "--mongo-url", url))
        cases = {
            "peer": (peer, folder / "peer.keys", "/api/trpc"),
            "Embedded, /rpc": (embedded, own_keys, "/rpc"),
            "floor": (floor, own_keys, "/rpc"),
            "Embedded, /api/trpc": (embedded, own_keys, "/api/trpc"),
            "Counters in Redis, /api/trpc": (in_redis, shared_keys, "/api/trpc"),
            "Counters in MongoDB, /api/trpc": (in_mongodb, shared_keys, "/api/trpc"),
        }
        targets = {name: Target(server.port, keys, route) for name, (server, keys, route) in cases.items()}
        for name, target in targets.items():
            run_wrk(target, _PEER_WARM_UP_SECONDS if name == "peer" else 3, sweep=True)
        services = {name: server for name, (server, *_) in cases.items()}
        print_table(take_turns(targets, services, rounds, seconds), services, "floor", "peer")


def many_keys(folder: Path, rounds: int, seconds: int) -> None:
    targets, services = {}, {}
    with contextlib.ExitStack() as stack:
        for count in (KEYS, 10_000, 100_000):
            name, home = f"{count:,} keys", folder / str(count)
            home.mkdir()
            keys = _keys_file(home, "all", stage.make_keys(home, count)[:-1])
            services[name] = stack.enter_context(stage.product(home))
            targets[name] = Target(services[name].port, keys)
            warm(targets[name])
        print_table(take_turns(targets, services, rounds, seconds), services, f"{KEYS} keys")


def restart(folder: Path, rounds: int, seconds: int) -> None:
    keys = _keys_file(folder, "all", stage.make_keys(folder, 10_000)[:-1])
    with stage.product(folder) as server:
        warm(Target(server.port, keys))
        warm_rate = median(run_wrk(Target(server.port, keys), seconds).rate for _ in range(rounds))
    recoveries, errors = [], 0
    for _ in range(rounds):
        launched = time.monotonic()
        with stage.product(folder) as server:
            rate = 0.0
            while rate < 0.8 * warm_rate and time.monotonic() - launched < 120:
                sample = run_wrk(Target(server.port, keys), 2)
                rate, errors = sample.rate, errors + sample.errors
            recoveries.append(time.monotonic() - launched)
    print(
        f"\nFrom launch to 80% of {warm_rate:,.0f} calls/s with 10,000 keys: {median(recoveries):.1f} s "
        f"(slowest {max(recoveries):.1f} s), {errors} errors."
    )


def flood(folder: Path, rounds: int, seconds: int) -> None:
    lines = stage.make_keys(folder, KEYS)[:-1]
    organization = lines[0].split()[1]
    wrong = []
    # All have a right checksum and none repeats soon. Half are unknown, and half guess a real key's secret.
    for number in range(100_000):
        guess = f"{lines[number % KEYS].split()[0][:-46]}{number:040d}"
        wrong += [guess + key_format.checksum(guess), key_format.generate("trk", "member", "live").whole]
    with stage.product(folder) as server, ThreadPoolExecutor() as pool:
        valid = Target(server.port, _keys_file(folder, "valid", lines))
        flooding = Target(
            server.port, _keys_file(folder, "wrong", [f"{key} {organization}" for key in wrong])
        )
        warm(valid)
        samples: dict[str, list[Sample]] = {"alone": [], "Valid callers in a flood": [], "The flood": []}
        for _ in range(rounds):
            samples["alone"].append(run_wrk(valid, seconds))
            # The flood starts earlier and ends later, so that it covers the whole run.
            background = pool.submit(run_wrk, flooding, seconds + 3)
            time.sleep(2)
            samples["Valid callers in a flood"].append(run_wrk(valid, seconds))
            samples["The flood"].append(background.result())
        print_table(samples, dict.fromkeys(samples, server), "alone")


def waits(folder: Path, rounds: int, seconds: int) -> None:
    """How long a revocation takes to return, and a 503 to come."""
    with (
        stage.mongod(folder / "shared", replica_set=True) as (mongod, url),
        stage.redis(folder) as redis,
        ThreadPoolExecutor(32) as pool,
    ):
        *lines, admin = stage.make_keys(folder, KEYS, url)
        with stage.product(
            folder, "--mongo-url", url, "--redis-url", f"redis://127.0.0.1:{redis.port}"
        ) as server:

            def timed(caller: str, method: str, status: int, **params: str) -> float:
                started = time.monotonic()
                answered, _ = server.call(caller, method, **params)
                if answered != status:
                    raise RuntimeError(f"{method} gave {answered}, not {status}")
                return time.monotonic() - started

            doomed = [server.call(admin, "apiKeys.create", name="doomed")[1]["id"] for _ in range(20)]
            load = pool.submit(run_wrk, Target(server.port, _keys_file(folder, "all", lines)), 15)
            revocations = [timed(admin, "apiKeys.revoke", 200, id=key_id) for key_id in doomed]
            load.result()
            print(
                f"\nA revocation under load: {median(revocations):.2f} s (slowest {max(revocations):.2f} s)."
            )

            for name, store in (("MongoDB", mongod), ("Redis", redis)):
                slowest = 0.0
                for _ in range(rounds):
                    store.process.send_signal(signal.SIGSTOP)
                    try:
                        slowest = max(
                            slowest, *pool.map(lambda key: timed(key, "persona.list", 503), lines[:96])
                        )
                    finally:
                        store.process.send_signal(signal.SIGCONT)
                    while server.call(lines[0], "persona.list")[0] != 200:
                        time.sleep(0.1)
                print(f"The slowest 503 with {name} paused: {slowest:.2f} s.")


CASES = {
    "speed": speed,
    "many-keys": many_keys,
    "restart": restart,
    "flood": flood,
    "waits": waits,
    "records": records,
    "activity": activity,
    "key-list": key_list,
    "neighbours": neighbours,
    "search": search,
}
