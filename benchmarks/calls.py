"""The calls that people make, each beside an earlier commit's."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import stage
from benchmarks.checkouts import Checkout
from benchmarks.load import CONNECTIONS, RPC, TRPC, Request, Target, run_wrk, warm
from benchmarks.options import Options
from benchmarks.population import Population, Tenant, callers_of, populating, spread
from benchmarks.report import (
    comparison,
    comparison_heads,
    print_heads,
    print_row,
    take_turns,
)
from benchmarks.stage import Service

KEYS = 500
_LISTED_KEYS = 200


@cache
def _persona(server: Service, admin: str, route: str) -> str:
    persona = {"name": "Support", "instructions": "Answer briefly, from the sources."}
    return str(Request.of(admin, route, "persona.create", persona, writes=True).send(server)["id"])


@cache
def _notes(server: Service, admin: str, route: str) -> list[str]:
    return [note["id"] for note in Request.of(admin, route, "notes.seed", writes=True).send(server)]


class Call(NamedTuple):
    method: str
    is_right: Callable[[Any], bool]
    """Whether a result is what the call is meant to measure."""
    params: Callable[[Service, str, str], list[Any]] = lambda *_: [None]
    """Given a server, an admin and a route, store what the call needs. Keys send these params in turn."""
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
        lambda *where: [{"id": _persona(*where)}],
    ),
    "chat.createSession": Call(
        "chat.createSession",
        lambda result: result["title"] == "Hello",
        lambda *where: [{"personaId": _persona(*where), "title": "Hello"}],
        writes=True,
    ),
    "apiKeys.list": Call(
        "apiKeys.list", lambda result: len(result) == _LISTED_KEYS, keys="listed", stretch=3
    ),
    "app.get": Call(
        "notes.get",
        lambda result: result["status"] == "open",
        lambda *where: [{"id": note_id} for note_id in _notes(*where)],
    ),
    "app.find": Call(
        "notes.find",
        lambda result: len(result) == 20,
        lambda *where: [None for _ in _notes(*where)],
    ),
    "app.insert": Call(
        "notes.insert",
        lambda result: bool(result["id"]) and result["title"] == "A note",
        lambda *where: [{"title": "A note", "status": "open", "priority": 1}],
        writes=True,
    ),
}


class Site(NamedTuple):
    """A running server, and its tenants by their kind of keys and their number."""

    server: Service
    tenants: dict[tuple[str, int], list[Tenant]]

    def target(self, call: Call, route: str, organizations: int) -> Target:
        """Store what the call needs, and check its result in each organization."""
        requests: list[Request] = []
        for admin, callers in self.tenants[call.keys, organizations]:
            pairs = zip(callers, itertools.cycle(call.params(self.server, admin, route)))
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


def calls(folder: Path, options: Options) -> None:
    """One row for each call, route and number of organizations. Calls on one store share their servers."""
    chosen = [name for name in CALLS if name in (options.calls or CALLS)]
    earlier = options.against.name if options.against else None
    print_heads("Call", "Route", "Organizations", "Connections", *comparison_heads(earlier))
    for store in dict.fromkeys(CALLS[name].store for name in chosen):
        names = [name for name in chosen if CALLS[name].store == store]
        with contextlib.ExitStack() as stack:
            kinds = {CALLS[name].keys for name in names}
            sites = {
                checkout.name: stack.enter_context(open_site(folder, checkout, store, kinds, options))
                for checkout in options.checkouts
            }
            for name in names:
                call = CALLS[name]
                for route, count, connections in itertools.product(
                    options.routes or call.routes,
                    options.organizations,
                    options.connections or (CONNECTIONS,),
                ):
                    targets = {
                        label: site.target(call, route, count)._replace(connections=connections)
                        for label, site in sites.items()
                    }
                    for target in targets.values():
                        run_wrk(target, 1)
                    samples = take_turns(targets, options.rounds, options.seconds * call.stretch)
                    print_row(name, route, str(count), str(connections), *comparison(*samples.values()))
