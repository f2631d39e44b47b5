"""Models that were copied, assigned to or constructed, on their way into a collection."""

import pickle
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any

import pydantic as p
import pytest

from tenantrpc import App, Context, Router
from tenantrpc.loader.app_file import load_app_file

Hashed = Annotated[str, p.Field(min_length=3), p.AfterValidator(lambda text: f"#{text}")]
Lower = Annotated[str, p.AfterValidator(str.lower)]


def not_negative(number):
    assert number >= 0
    return number


@dataclass
class Size:
    width: p.PositiveInt


class Line(p.BaseModel):
    code: Hashed
    count: p.PositiveInt = 1


class New(p.BaseModel):
    model_config = p.ConfigDict(extra="allow")
    email: Lower = "A@X"
    password: Hashed
    qty: Annotated[int, p.AfterValidator(not_negative)] = 1
    data: p.Base64Bytes = b"{}"
    lines: list[Line] = []
    spares: list[Hashed] = []
    size: Size | None = None


class User(New):
    id: str
    status: str = "open"


SENT = {"password": "abc", "data": "e30=", "lines": [{"code": "abc"}], "spares": ["abc"]}
STORED = {
    **{"email": "a@x", "password": "#abc", "qty": 1, "data": "e30=", "spares": ["#abc"], "size": None},
    **{"lines": [{"code": "#abc", "count": 1}], "status": "open"},
}


@pytest.fixture(params=[False, True], ids=["plain", "atomic"])
async def call(serve, request):
    """Runs `work(users, params)` as a handler, and gives its result or the paths that were refused."""
    own, state = Router("own"), {}

    async def replacing(ctx, params, call_next):
        return await call_next(params=params.model_copy(update=state["replaced"]))

    @own.mutation("run", scope=None, atomic=request.param, middleware=[replacing])
    async def run(ctx: Context, params: New) -> Any:
        return await state["work"](ctx.collection("users", state["model"]), params)

    admin = await (await serve(routes=load_app_file(own.procedures, App(), ()))).new_organization()

    async def call(work, *, refused=False, replaced=None, model=User, **sent):
        state.update(work=work, replaced=replaced, model=model)
        if refused:
            return (await admin.refused("own.run", **SENT | sent)).paths
        result = await admin.call("own.run", **SENT | sent)
        result.pop("id", None)
        return result

    return call


def writes(changes):
    async def copied(users, params):
        return await users.insert(params.model_copy(update=changes))

    async def assigned(users, params):
        for name, value in changes.items():
            setattr(params, name, value)
        return await users.insert(params)

    async def patched(users, params):
        user = await users.insert(params)
        return await users.update(user.id, user.model_copy(update=changes))

    return copied, assigned, patched


def own_writes(changes):
    return (
        lambda users, params: users.insert(New(**SENT).model_copy(update=changes)),
        lambda users, params: users.insert(New.model_construct(**dict(New(**SENT)) | changes)),
    )


async def test_a_changed_model_is_refused_as_a_dict_would_be(call):
    for changes, path in [
        ({"qty": -9}, ["qty"]),
        ({"qty": "many"}, ["qty"]),
        ({"password": ""}, ["password"]),
        ({"lines": [Line.model_construct(code="abc", count=0)]}, ["lines", 0, "count"]),
        ({"size": Size(0)}, ["size", "width"]),
    ]:
        for work in (*writes(changes), *own_writes(changes)):
            assert await call(work, refused=True) == [path]


async def test_a_changed_value_is_transformed_once_and_the_others_not_again(call):
    for work in writes({"email": "B@X", "password": "new"}):
        assert await call(work) == STORED | {"email": "b@x", "password": "#new"}
    for work in own_writes({"email": "B@X"}):
        assert await call(work) == STORED | {"email": "b@x"}


async def test_changes_in_place_are_seen(call):
    def change(model):
        model.lines[0].code = "new"
        model.lines.append(Line(code="own"))
        model.spares.append("new")
        return model

    async def update(users, params):
        user = await users.insert(params)
        return await users.update(user.id, change(user))

    lines = [{"code": "#new", "count": 1}, {"code": "#own", "count": 1}]
    for work in (lambda users, params: users.insert(change(params)), update):
        assert await call(work) == STORED | {"lines": lines, "spares": ["#abc", "#new"]}


async def test_dumped_input_and_other_records_are_not_transformed_again(call):
    async def patch(users, params):
        user = await users.insert({"password": "old", "email": "a@x"})
        return await users.update(user.id, user.model_copy(update=params.model_dump(exclude_unset=True)))

    async def borrow(users, params):
        user, other = await users.insert(params), await users.insert({"password": "other"})
        assert pickle.loads(pickle.dumps(user)) == user
        return await users.update(user.id, user.model_copy(update={"password": other.password}))

    assert await call(patch) == await call(lambda users, params: users.insert(params.model_dump())) == STORED
    assert await call(borrow) == STORED | {"password": "#other"}


async def test_what_a_middleware_replaces_is_checked(call):
    for work in (
        lambda users, params: users.insert(params),
        lambda users, params: users.insert(dict(params)),
    ):
        assert await call(work, replaced={"password": ""}, refused=True) == [["password"]]
        assert await call(work, replaced={"email": "B@X"}) == STORED | {"email": "b@x"}


async def test_an_unknown_field_of_the_input_sets_no_declared_one(call):
    async def update(users, params):
        return await users.update((await users.insert({"password": "old"})).id, params.model_dump())

    for work in (lambda users, params: users.insert({**dict(params), "qty": 2}), update):
        for name in ("status", "id"):
            assert await call(work, refused=True, **{name: "paid"}) == [[name]]
        assert (await call(work, note="x"))["note"] == "x"


async def test_a_read_derives_fields_anew_and_transforms_none(call):
    now = [datetime.now(UTC)]

    class Invoice(p.BaseModel):
        id: str
        due: datetime
        code: str
        overdue: bool = False

        @p.model_validator(mode="after")
        def derive(self):
            self.overdue, self.code = self.due < now[0], self.code[1:]
            return self

    async def later(invoices, params):
        made = await invoices.insert({"due": now[0] + timedelta(1), "code": "ab"})
        now[0] += timedelta(2)
        read = await invoices.get(made.id)
        return {"overdue": [made.overdue, read.overdue], "code": read.code}

    assert await call(later, model=Invoice) == {"overdue": [False, True], "code": "b"}


async def test_generators_inside_a_result_arrive_whole(call):
    class Numbers(p.BaseModel):
        items: Iterable[int]

    async def numbers(users, params):
        return {"model": Numbers(items=iter([1, 2])), "deep": [(map(iter, [[3], [4]]),)]}

    assert await call(numbers) == {"model": {"items": [1, 2]}, "deep": [[[[3], [4]]]]}


async def test_a_validator_of_the_model_sees_a_changed_copy(call):
    class Known(New):
        @p.model_validator(mode="before")
        @classmethod
        def looked_up(cls, data):
            return {**data, "password": {"abc": "abc", "#abc": "#abc"}[data["password"]]}

    class KnownUser(Known):
        id: str

    async def insert(users, params):
        with pytest.raises(KeyError):
            await users.insert(Known(**SENT).model_copy(update={"password": "other"}))
        return await users.insert(Known(**SENT))

    assert (await call(insert, model=KnownUser))["password"] == "#abc"
