"""The calls that people make, beside two peers and the baseline."""

import contextlib
import itertools
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks import stage
from benchmarks.calls import CALLS, KEYS, Site, open_site
from benchmarks.checkouts import TODAY
from benchmarks.load import CONNECTIONS, PLAIN, RPC, TRPC, Target, run_wrk
from benchmarks.options import Options
from benchmarks.population import Tenant, callers_of, spread
from benchmarks.report import paused, print_table, take_turns


class Peer(NamedTuple):
    name: str
    command: tuple[object, ...]
    """It is given a port, a MongoDB URL, how many keys to make, and a file to write them to."""
    route: str
    calls: tuple[str, ...]
    replica_set: bool
    """On a replica set, its writes wait for the disk, as tenantrpc's do."""
    warm_up_seconds: int


FASTAPI = Peer(
    "FastAPI",
    (sys.executable, stage.HERE / "fastapi_peer.py"),
    PLAIN,
    ("whoami", "persona.get", "app.get", "chat.createSession", "app.insert"),
    replica_set=True,
    warm_up_seconds=1,
)
BETTER_AUTH = Peer(
    "Better Auth",
    ("node", stage.HERE / "peer/server.mjs"),
    TRPC,
    ("whoami", "persona.get", "chat.createSession"),
    replica_set=False,
    warm_up_seconds=10,
)
PEERS = (FASTAPI, BETTER_AUTH)


@contextlib.contextmanager
def open_peer(folder: Path, peer: Peer, organizations: tuple[int, ...]) -> Iterator[Site]:
    """Start a peer on a mongod of its own, with its keys spread over each number of organizations."""
    keys, counts = folder / f"{peer.name}.json", [spread(KEYS, count) for count in organizations]
    with (
        stage.mongod(folder / peer.name, replica_set=peer.replica_set) as (_, url),
        stage.service(*peer.command, "PORT", url, json.dumps(counts), keys, cwd=folder) as server,
    ):
        groups = zip(organizations, json.loads(keys.read_text()), strict=True)
        yield Site(
            server, {("plain", count): [Tenant(own[0], own) for own in made] for count, made in groups}
        )


def speed(folder: Path, options: Options) -> None:
    """One table for each call that a peer has, each number of organizations and each of connections."""
    chosen = options.calls or FASTAPI.calls
    stores = ("embedded", "Redis", "MongoDB") if "whoami" in chosen else ("embedded",)
    with contextlib.ExitStack() as stack:
        baseline = stack.enter_context(stage.baseline(folder))
        peers = {peer: stack.enter_context(open_peer(folder, peer, options.organizations)) for peer in PEERS}
        sites = {
            (checkout, store): stack.enter_context(open_site(folder, checkout, store, {"plain"}, options))
            for checkout in options.checkouts
            for store in (stores if checkout is TODAY else stores[:1])
        }
        servers = {baseline, *(site.server for site in (*peers.values(), *sites.values()))}
        for name, count in itertools.product(chosen, options.organizations):
            call, targets = CALLS[name], {}
            for peer, site in peers.items():
                if name in peer.calls:
                    targets[peer.name] = site.target(call, peer.route, count)
                    run_wrk(targets[peer.name], peer.warm_up_seconds, sweep_from=0)
            if name == "whoami":
                targets["baseline"] = Target.whoami(
                    baseline, callers_of(peers[FASTAPI].tenants["plain", count])
                )
            bases = list(targets)
            for (checkout, store), site in sites.items():
                label = f"Counters in {store}" if store != "embedded" else "Embedded"
                label += "" if checkout is TODAY else f" at {checkout.name}"
                routes = (TRPC, RPC) if store == "embedded" else (TRPC,) if name == "whoami" else ()
                for route in routes:
                    if route in (options.routes or routes):
                        target = targets[f"{label}, {route}"] = site.target(call, route, count)
                        run_wrk(target, 1, sweep_from=0)
            for connections in options.connections or (CONNECTIONS, 1):
                runs = {label: each._replace(connections=connections) for label, each in targets.items()}
                with paused(servers - {each.server for each in runs.values()}):
                    samples = take_turns(runs, options.rounds, options.seconds)
                print(f"\n`{call.method}`; organizations: {count}; connections: {connections}")
                print_table(samples, runs, *bases)
