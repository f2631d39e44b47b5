"""Declaring procedures, routes and jobs."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from types import EllipsisType, ModuleType
from typing import Any, TypedDict, TypeVar, Unpack, get_type_hints

from pydantic import BaseModel, TypeAdapter

from schemas.errors import ERRORS, Reason
from schemas.key_settings import MAX_CALLS
from schemas.scopes import SCOPE_PATTERN
from server.auth.caller import Caller
from server.rpc.declare.app_procedure import AppProcedure
from server.rpc.declare.atomic import atomically
from server.rpc.declare.jobs import define_job
from server.rpc.declare.routes import RouteOptions, check_handler, check_place
from server.rpc.declare.takes_system import check_first_parameter, with_system
from server.rpc.job_definition import JobDefinition
from server.rpc.middleware import Middleware, require_middleware, wrap
from server.rpc.procedure import Handler, Kind, NoInput, Procedure, read_signature
from server.rpc.route import Route
from server.rpc.streams import StreamContext
from server.settings import SetupError

H = TypeVar("H", bound=Handler)
Scope = str | EllipsisType | None
"""What a caller must hold. `...` stands for one that was left out."""

_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]*")
# `appliesTo` gives these a meaning of their own.
_RESERVED_NAMESPACES = ("query", "mutation", "subscription")
_LONGEST_WINDOW_SECONDS = 366 * 86_400


class Options(TypedDict, total=False):
    errors: Sequence[str]
    """Reasons that the procedure raises itself, for the API's description."""
    example: dict[str, Any]
    """Params to show in the description, where ones made from the schema would mislead."""
    also_needs: str | None
    """A second scope that the caller must hold."""
    public: bool
    """Serve it to anyone, with no key, and no limit but `address_limit`."""
    address_limit: tuple[int, int]
    """For a public procedure: how many calls one address may make, and in how many seconds."""
    middleware: Sequence[Middleware]
    """Functions that run around it, the first outermost. The router's run outside these."""
    session_only: bool
    """Refuse keys: only someone signed in to the dashboard may call it."""
    before_second_factor: bool
    """Let in a session that has yet to turn on the second factor that its organization requires."""
    key_only: bool
    """Refuse dashboard sessions and tokens: only a key may call it."""
    manages_keys: bool
    """Refuse tokens, and keys in an organization that has turned `keysMayManageKeys` off."""
    cost: int
    """How many units a call spends from every limit and from credits. 1 by default."""
    metered: bool
    """Off: only the key's own limits count it, and it is not billed. For what must work with nothing left."""
    heavy: bool
    """Its work grows with the tenant's data, so an organization's calls of it run two at a time."""
    atomic: bool
    """For a mutation: all of its writes and numbers are stored, or none. It may run more than once."""
    frequent: bool
    """For a mutation: it is called too often to store each reply, so the SDKs add no Idempotency-Key."""
    grows: bool | Callable[[Any], bool]
    """Off, for a mutation that only deletes or ends things: it runs even while the disk is nearly full.

    A function decides for each call, from its params.
    """
    useful_to: Callable[[Caller], bool]
    """Whether a caller can ever get a result. Only such callers are offered the tool at /mcp."""
    returns_secret: bool
    """Its result holds a credential, so it is not offered to agents at /mcp."""
    takes_file: bool
    """Its input holds a file in base64, so a caller with its scope may send more than --max-body-bytes."""


class Router:
    """The procedures, routes, jobs and schedules of one namespace.

    `scope` is what a caller must hold. It must be given, so that an open procedure is a decision:
    None lets in every valid key. Options given to the router are the defaults of its procedures and routes.

    With `operator=True`, its procedures are served at /operator/rpc alone, and take a `System`.

    A field of an input is sent under its validation alias, or under its name if it has only an `AliasPath`. A
    tagged union needs its tag, even if the member has a default for it. A validator can convert a single text
    or number, as by splitting "1,2" for a `list[int]`. An input with `30.0` for an `int` is validated a
    second time, with all whole numbers as integers. The documents and the SDKs cover a `RootModel` of a model
    or a union of models, but only a plain HTTP client can send a list or a dict.
    """

    def __init__(self, namespace: str, *, operator: bool = False, **defaults: Unpack[Options]) -> None:
        words = namespace.split(".")
        if not all(map(_NAME.fullmatch, words)) or words[0] in _RESERVED_NAMESPACES:
            raise SetupError(
                f"{namespace!r} cannot be a namespace. Write one like 'invoices' or 'invoices.lines'."
            )
        self.namespace = namespace
        self.for_operator = operator
        require_middleware(defaults.get("middleware", ()), f"The router {namespace}")
        self._defaults = defaults
        self.procedures: list[Procedure] = []
        self.routes: list[Route] = []
        self.jobs: list[JobDefinition] = []
        if operator:
            # The signatures demand `scope`, so that a type checker finds a tenant's procedure that lacks it.
            vars(self).update(
                query=partial(self.query, scope=None), mutation=partial(self.mutation, scope=None)
            )

    def query(self, name: str, *, scope: str | None, **options: Unpack[Options]) -> Callable[[H], H]:
        """Declare a procedure that changes nothing."""
        return self._declare("query", name, scope, options)

    def mutation(self, name: str, *, scope: str | None, **options: Unpack[Options]) -> Callable[[H], H]:
        """Declare a procedure that may change something."""
        return self._declare("mutation", name, scope, options)

    def subscription(self, name: str, *, scope: str | None, **options: Unpack[Options]) -> Callable[[H], H]:
        """Declare an async generator, each of whose values goes to the client as a server-sent event."""
        return self._declare("subscription", name, scope, options)

    def route(
        self, method: str, path: str, *, scope: Scope = ..., **options: Unpack[RouteOptions]
    ) -> Callable[[H], H]:
        """Declare an aiohttp handler. With a `scope` it takes a Context, and with `public=True` a System.

        Routes and procedures that share a name are counted together, and usage counts an error status as, for
        example, `HTTP_404`. A status of 500 or more is refunded, and a body that is too large or too slow is
        not charged. A GET route also answers HEAD. If two paths match, the one with the longer fixed
        beginning wins.
        """
        method = str(method).upper()
        check_place(method, path)
        label = f"The route {method} {path}"
        if self.for_operator:
            raise SetupError(f"{label} is on an operator's router, which has none. Use another Router.")
        if unknown := options.keys() - RouteOptions.__optional_keys__:
            raise SetupError(f"{label} has options that no route takes: {', '.join(sorted(unknown))}.")
        require_middleware(options.get("middleware", ()), label)
        is_public = options.get("public", scope is ... and self._defaults.get("public", False))
        if is_public and (scope not in (..., None) or options.keys() & {"middleware", "also_needs"}):
            raise SetupError(f"{label} is public, so it has no caller for a scope or middleware. Drop one.")
        if not is_public and scope is ...:
            raise SetupError(f"{label} needs a `scope`, `scope=None` for every valid key, or `public=True`.")
        needed = None if scope is ... else scope
        unfit = ("atomic", "cost", "also_needs") if is_public else ("atomic", "address_limit")
        merged: Any = {name: each for name, each in self._defaults.items() if name not in unfit}
        merged |= {**options, "public": is_public}
        _check_options(label, "query", needed, merged)
        merged["grows"] = bool(merged.get("grows", True))
        address_limit = merged.pop("address_limit", None)
        chain = (*self._defaults.get("middleware", ()), *options.get("middleware", ()))
        kind: Kind = "query" if method in ("GET", "HEAD") else "mutation"

        def register(handler: H) -> H:
            check_handler(label, handler, is_public=is_public)
            name = f"{self.namespace}.{handler.__name__}"
            procedure = self._procedure(kind, name, needed, merged, handler, NoInput, TypeAdapter(None))
            self.routes.append(Route(method, path, AppProcedure.of(procedure), chain, address_limit))
            return handler

        return register

    def job(self, name: str, *, attempts: int = 5, timeout: float = 600) -> Callable[[H], H]:
        """Declare work that `ctx.enqueue` starts, and no client can call. `timeout` is for an attempt.

        A job that kills its process costs every job in that process an attempt. Jobs that lose two attempts
        this way then run one at a time, so that the culprit fails alone.
        """
        return self._declare_job(name, attempts, timeout, None)

    def schedule(
        self, name: str, cron: str, *, timezone: str = "UTC", attempts: int = 5, timeout: float = 600
    ) -> Callable[[H], H]:
        """Declare a job that runs at each tick of a cron line: for each organization, or one in all.

        When the clocks change, a line with a fixed hour and minute still ticks once that day, and a skipped
        time ticks right after the change. A line whose hour is `*` may begin with a sixth field, for the
        second.
        """
        return self._declare_job(name, attempts, timeout, (cron, timezone))

    def _declare_job(
        self, name: str, attempts: int, timeout: float, schedule: tuple[str, str] | None
    ) -> Callable[[H], H]:
        full_name = f"{self.namespace}.{name}"
        if not (isinstance(name, str) and _NAME.fullmatch(name)):
            raise SetupError(f"{full_name!r} cannot be a job's name. Use one word, such as 'import'.")

        def register(handler: H) -> H:
            describe = partial(self._procedure, "mutation", full_name, None, {}, handler)
            self.jobs.append(define_job(full_name, handler, describe, attempts, timeout, schedule))
            return handler

        return register

    def _declare(self, kind: Kind, name: str, scope: str | None, options: Options) -> Callable[[H], H]:
        full_name = f"{self.namespace}.{name}"
        require_middleware(options.get("middleware", ()), full_name)
        chain = [*self._defaults.get("middleware", ()), *options.get("middleware", ())]
        # As a router's default, it is meant for those of its procedures that can have it.
        can_be_atomic = kind == "mutation" and not (self._defaults | options).get("public")
        if options.get("atomic") and not can_be_atomic:
            raise SetupError(f"{full_name} cannot be atomic: only a mutation that is not public can.")
        options = self._defaults | options
        if not _NAME.fullmatch(name):
            raise SetupError(f"{full_name!r} cannot be a procedure's name. Use one word, such as 'create'.")
        _check_options(full_name, kind, scope, options)
        if self.for_operator:
            if kind == "subscription" or options.get("public") or options.get("atomic"):
                raise SetupError(
                    f"{full_name} is the operator's, so it cannot be public, atomic or a subscription."
                )
            options["metered"] = False

        def register(handler: H) -> H:
            model, output, returns_list = read_signature(full_name, kind, handler)
            check_first_parameter(full_name, handler, takes_system=self.for_operator)
            checked: Options = options | {"atomic": can_be_atomic and options.get("atomic", False)}
            procedure = self._procedure(kind, full_name, scope, checked, handler, model, output, returns_list)
            call = wrap(procedure, chain)
            self.procedures.append(replace(procedure, call=with_system(call) if self.for_operator else call))
            return handler

        return register

    def _procedure(
        self,
        kind: Kind,
        full_name: str,
        scope: str | None,
        options: Options,
        handler: Handler,
        model: type[BaseModel],
        output: TypeAdapter[Any],
        returns_list: bool = False,
    ) -> Procedure:
        """Return the Procedure for a declaration that has been checked."""
        resumable = StreamContext in get_type_hints(handler).values()
        # One that writes must not be a way around a window on mutations.
        kinds = (kind, "mutation") if resumable else (kind,)
        namespaces = accumulate(self.namespace.split("."), "{}.{}".format)
        is_atomic = options.get("atomic", False)
        return Procedure(
            name=full_name,
            kind=kind,
            scope=scope,
            scopes=tuple(filter(None, (scope, options.get("also_needs")))),
            public=options.get("public", False),
            session_only=options.get("session_only", False),
            before_second_factor=options.get("before_second_factor", False),
            key_only=options.get("key_only", False),
            manages_keys=options.get("manages_keys", False),
            cost=options.get("cost", 1),
            metered=options.get("metered", True) and not options.get("public"),
            heavy=options.get("heavy", False),
            atomic=is_atomic,
            frequent=options.get("frequent", False),
            grows="mutation" in kinds and options.get("grows", True),
            useful_to=options.get("useful_to"),
            returns_secret=options.get("returns_secret", False),
            takes_file=options.get("takes_file", False),
            returns_list=returns_list,
            resumable=resumable,
            errors=tuple(options.get("errors", ())),
            example=options.get("example"),
            address_limit=options.get("address_limit"),
            handler=handler,
            call=atomically(handler) if is_atomic else handler,
            input=model,
            output=output,
            targets=frozenset({None, *kinds, *namespaces, full_name}),
        )


def _check_options(full_name: str, kind: Kind, scope: str | None, options: Options) -> None:
    if scope is not None and not re.fullmatch(SCOPE_PATTERN, scope):
        raise SetupError(f"{full_name} has the scope {scope!r}. Write one like 'invoices:read'.")
    if unknown := options.keys() - Options.__optional_keys__:
        raise SetupError(f"{full_name} is declared with unknown options: {', '.join(sorted(unknown))}.")
    if (
        unknown := {each for each in options.get("errors", ()) if not isinstance(each, Reason)}
        - ERRORS.keys()
    ):
        raise SetupError(f"{full_name} lists unknown error reasons: {', '.join(sorted(unknown))}.")
    cost = options.get("cost", 1)
    if type(cost) is not int or not 0 <= cost <= MAX_CALLS:
        raise SetupError(f"{full_name} has the cost {cost!r}. Give a whole number of 0 or more.")
    if "cost" in options and options.get("public"):
        raise SetupError(f"{full_name} is public, so there is nobody to charge its cost to. Drop one.")
    if options.get("heavy") and kind == "subscription":
        raise SetupError(f"{full_name} is a subscription, which cannot be heavy. Drop the option.")
    _check_address_limit(full_name, options)


def _check_address_limit(name: str, options: Options) -> None:
    match options.get("address_limit"):
        case None:
            return
        case (int(most), int(seconds)) if 0 < most <= MAX_CALLS and 0 < seconds <= _LONGEST_WINDOW_SECONDS:
            if not options.get("public"):
                raise SetupError(f"{name} has an address_limit, which is for public procedures. Drop it.")
        case _:
            raise SetupError(f"{name} needs an address_limit like (10, 60): 10 calls in 60 seconds.")


def unless_only(**fields: object) -> Callable[[Any], bool]:
    """The `grows` of an update: it does, unless it sets just these fields beside its `id`."""
    return lambda params: params.model_dump(include=params.model_fields_set - {"id"}) != fields


def routers_in(module: ModuleType) -> list[Router]:
    return list(dict.fromkeys(value for value in vars(module).values() if isinstance(value, Router)))


def collect(routers: Iterable[Router]) -> dict[str, Procedure]:
    procedures: dict[str, Procedure] = {}
    for router in routers:
        for procedure in router.procedures:
            if procedure.name in procedures:
                raise SetupError(f"Two procedures are named {procedure.name}. Rename one of them.")
            procedures[procedure.name] = procedure
    return procedures
