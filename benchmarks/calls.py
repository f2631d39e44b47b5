"""The calls that people make, each beside an earlier commit's, or beside the baseline's and the peer's."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import stage
from benchmarks.checkouts import TODAY, Checkout
from benchmarks.load import RPC, TRPC, Request, Target, run_wrk, warm
from benchmarks.options import Options
from benchmarks.population import Population, Tenant, callers_of, populating, spread
from benchmarks.report import (
    comparison,
    comparison_heads,
    paused,
    print_heads,
    print_row,
    print_table,
    take_turns,
)
from benchmarks.stage import Service

KEYS = 500
_LISTED_KEYS = 200
_PEER_WARM_UP_SECONDS = 10


@cache
def _persona(server: Service, admin: str) -> str:
    persona = {"name": "Support", "instructions": "Answer briefly, from the sources."}
    return str(Request.of(admin, TRPC, "persona.create", persona, writes=True).send(server)["id"])


@cache
def _notes(server: Service, admin: str) -> list[str]:
    return [note["id"] for note in Request.of(admin, RPC, "notes.seed").send(server)]


class Call(NamedTuple):
    method: str
    is_right: Callable[[Any], bool]
    """Whether a result is what the call is meant to measure."""
    params: Callable[[Service, str], list[Any]] = lambda server, admin: [None]
    """Given an organization's admin, store what the call needs. Its keys send these params in turn."""
    writes: bool = False
    routes: tuple[str, ...] = (RPC,)
    store: str = "embedded"
    keys: str = "plain"
    """`plain`; `limited` by a plan and by their owners; or `listed`, which are admins among 200 keys."""
    stretch: int = 1
    """How many times longer its runs are. Calls under way at the end are lost, which a slow one feels."""


_WHOAMI = Call("auth.whoami", lambda result: bool(result["keyId"]), routes=(RPC, TRPC))
_LIMITED = _WHOAMI._replace(is_right=lambda result: bool(result["ownerId"]), keys="limited")
CALLS = {
    "whoami": _WHOAMI,
    "plan": _LIMITED,
    "plan-redis": _LIMITED._replace(store="Redis"),
    "plan-mongodb": _LIMITED._replace(store="MongoDB"),
    "persona.get": Call(
        "persona.get",
        lambda result: result["name"] == "Support",
        lambda server, admin: [{"id": _persona(server, admin)}],
    ),
    "chat.createSession": Call(
        "chat.createSession",
        lambda result: result["title"] == "Hello",
        lambda server, admin: [{"personaId": _persona(server, admin), "title": "Hello"}],
        writes=True,
    ),
    "apiKeys.list": Call(
        "apiKeys.list", lambda result: len(result) == _LISTED_KEYS, keys="listed", stretch=3
    ),
    "app.get": Call(
        "notes.get",
        lambda result: result["status"] == "open",
        lambda server, admin: [{"id": note_id} for note_id in _notes(server, admin)],
    ),
    "app.find": Call(
        "notes.find",
        lambda result: len(result) == 20,
        lambda server, admin: [None for _ in _notes(server, admin)],
    ),
    "app.insert": Call(
        "notes.insert",
        lambda result: result["id"].startswith("rec_"),
        lambda server, admin: [{"title": "A note", "status": "open", "priority": 1}],
        writes=True,
    ),
}
PEERS_CALLS = ("whoami", "persona.get", "chat.createSession")


class Site(NamedTuple):
    """A running server, and its tenants by their kind of keys and their number."""

    server: Service
    tenants: dict[tuple[str, int], list[Tenant]]

    def target(self, call: Call, route: str, organizations: int) -> Target:
        """Store what the call needs, and check its result in each organization."""
        requests: list[Request] = []
        for admin, callers in self.tenants[call.keys, organizations]:
            pairs = zip(callers, itertools.cycle(call.params(self.server, admin)))
            requests += [
                Request.of(caller, route, call.method, params, call.writes) for caller, params in pairs
            ]
            if not call.is_right(result := requests[-1].send(self.server)):
                raise RuntimeError(f"{call.method} gave the wrong result: {str(result)[:500]}")
        return Target.of(self.server, requests)


def _add(population: Population, keys: str, organizations: int) -> list[Tenant]:
    if keys == "listed":
        callers = [min(count, _LISTED_KEYS - 1) for count in spread(KEYS, organizations)]
        return population.add(callers, keys=_LISTED_KEYS, role="admin")
    return population.add(spread(KEYS, organizations), plan=keys == "limited")


@contextlib.contextmanager
def open_site(
    folder: Path, checkout: Checkout, store: str, kinds: set[str], options: Options
) -> Iterator[Site]:
    """A server with stores of its own, and warm keys of the given kinds."""
    home = folder / f"{checkout.name}-{store}"
    home.mkdir()
    flags, url = ["--procedures", str(stage.HERE / "calls_app.py")], None
    with contextlib.ExitStack() as stack:
        if store != "embedded":
            _, url = stack.enter_context(stage.mongod(home / "mongod", replica_set=True))
            flags += ["--mongo-url", url]
        if store == "Redis":
            flags += ["--redis-url", f"redis://127.0.0.1:{stack.enter_context(stage.redis(home)).port}"]
        with populating(checkout, home, url) as population:
            tenants = {
                each: _add(population, *each) for each in itertools.product(kinds, options.organizations)
            }
        server = stack.enter_context(stage.product(home, *flags, checkout=checkout))
        warm(Target.whoami(server, callers_of([*itertools.chain(*tenants.values())])))
        yield Site(server, tenants)


def _as_served_by(checkout: Checkout, call: Call) -> Call:
    """A call under a plan is compared with the earlier commit's under none."""
    is_spared = checkout is not TODAY and call.keys == "limited"
    return _WHOAMI._replace(store=call.store) if is_spared else call


def calls(folder: Path, options: Options) -> None:
    """One row for each call, route and number of organizations. Calls on one store share their servers."""
    chosen = [name for name in CALLS if name in (options.calls or CALLS)]
    earlier = options.against.name if options.against else None
    print_heads("Call", "Route", "Organizations", *comparison_heads(earlier))
    for store in dict.fromkeys(CALLS[name].store for name in chosen):
        names = [name for name in chosen if CALLS[name].store == store]
        with contextlib.ExitStack() as stack:
            sites = {}
            for checkout in options.checkouts:
                kinds = {_as_served_by(checkout, CALLS[name]).keys for name in names}
                sites[checkout] = stack.enter_context(open_site(folder, checkout, store, kinds, options))
            for name in names:
                for route, count in itertools.product(
                    options.routes or CALLS[name].routes, options.organizations
                ):
                    targets = {
                        checkout.name: site.target(_as_served_by(checkout, CALLS[name]), route, count)
                        for checkout, site in sites.items()
                    }
                    for target in targets.values():
                        run_wrk(target, 1)
                    samples = take_turns(targets, options.rounds, options.seconds * CALLS[name].stretch)
                    print_row(name, route, str(count), *comparison(*samples.values()))


def speed(folder: Path, options: Options) -> None:
    """One table for each call that the peer has, and each number of organizations."""
    chosen = options.calls or PEERS_CALLS
    stores = ("embedded", "Redis", "MongoDB") if "whoami" in chosen else ("embedded",)
    with contextlib.ExitStack() as stack:
        baseline = stack.enter_context(stage.baseline(folder))
        counts = {count: spread(KEYS, count) for count in options.organizations}
        server, keys = stack.enter_context(stage.peer(folder, counts))
        peer = Site(
            server, {("plain", count): [Tenant(own[0], own) for own in keys[count]] for count in counts}
        )
        sites = {
            (checkout, store): stack.enter_context(open_site(folder, checkout, store, {"plain"}, options))
            for checkout in options.checkouts
            for store in (stores if checkout is TODAY else stores[:1])
        }
        for name, count in itertools.product(chosen, options.organizations):
            call = CALLS[name]
            targets = {"peer": peer.target(call, TRPC, count)}
            if call is _WHOAMI:
                targets["baseline"] = Target.whoami(baseline, callers_of(peer.tenants["plain", count]))
            for (checkout, store), site in sites.items():
                label = f"Counters in {store}" if store != "embedded" else "Embedded"
                label += "" if checkout is TODAY else f" at {checkout.name}"
                routes = (TRPC, RPC) if store == "embedded" else (TRPC,) if call is _WHOAMI else ()
                for route in routes:
                    if route in (options.routes or routes):
                        targets[f"{label}, {route}"] = site.target(call, route, count)
            for label, target in targets.items():
                run_wrk(target, _PEER_WARM_UP_SECONDS if label == "peer" else 1, sweep_from=0)
            idle = {baseline, *(site.server for site in sites.values())} - {
                each.server for each in targets.values()
            }
            with paused(idle):
                samples = take_turns(targets, options.rounds, options.seconds)
            print(f"\n`{call.method}`; organizations: {count}")
            print_table(samples, targets, *(base for base in ("baseline", "peer") if base in targets))
