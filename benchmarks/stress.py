"""Valid callers beside wrong keys, and beside a store that is unavailable."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from benchmarks import stage
from benchmarks.calls import KEYS
from benchmarks.load import Sample, Target, run_wrk, warm
from benchmarks.report import print_table
from server.auth import key_format


def flood(folder: Path, rounds: int, seconds: int) -> None:
    lines = stage.make_keys(folder, KEYS)[:-1]
    organization = lines[0].split()[1]
    wrong = []
    # All have a right checksum and none repeats soon. Half are unknown, and half guess a real key's secret.
    for number in range(100_000):
        guess = f"{lines[number % KEYS].split()[0][:-46]}{number:040d}"
        wrong += [guess + key_format.checksum(guess), key_format.generate("trk", "member", "live").whole]
    with stage.product(folder) as server, ThreadPoolExecutor() as pool:
        valid = Target.whoami(server, lines)
        flooding = Target.whoami(server, (f"{key} {organization}" for key in wrong))
        warm(valid)
        samples: dict[str, list[Sample]] = {"alone": [], "Valid callers in a flood": []}
        refusals = []
        for _ in range(rounds):
            samples["alone"].append(run_wrk(valid, seconds))
            # The flood starts earlier and ends later, so that it covers the whole run.
            background = pool.submit(run_wrk, flooding, seconds + 3)
            time.sleep(2)
            samples["Valid callers in a flood"].append(run_wrk(valid, seconds))
            refusals.append(background.result())
        print_table(samples, dict.fromkeys(samples, valid), "alone")
        refused, let_in = (
            median(run.errors / run.seconds for run in refusals),
            sum(run.calls for run in refusals),
        )
        print(f"\nOf the flood, {refused:,.0f} calls a second were refused, and {let_in} let in.")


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
            load = pool.submit(run_wrk, Target.whoami(server, lines), 15)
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
