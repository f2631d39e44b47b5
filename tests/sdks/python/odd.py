"""Calls odd_procedures.py. It must pass strict mypy and run."""

import datetime as dt
import uuid
from contextlib import suppress
from decimal import Decimal
from typing import Literal, assert_type

from tenantrpc_client import Client, RequestTimeoutError, inputs, models

AT = dt.datetime(2030, 1, 31, 9, tzinfo=dt.UTC)
ada: inputs.PersonInput = {"full_name": "a", "referred_by": {"full_name": "b", "joined": {"at": AT}}}
sent: inputs.OddEchoParams = {
    "snake_case": 1,
    "snake_case_": 2,
    "from_": "from",
    "self": "self",
    "str": "str",
    "list": ["list"],
    "json": "json",
    "model_config": "config",
    "field_2_odd__name": "spaced",
    "proto": AT,
    "größe": 1.5,
    "date": AT.date(),
    "lasts": dt.timedelta(seconds=90),
    "uid": uuid.UUID(int=5),
    "price": Decimal("0.10"),
    "colour": "red",
    "pet": {"kind": "dog", "seen_at": "2030-01-31T09:00:00Z"},
    "pets": [{"kind": "cat", "seen_at": AT}, {"kind": "dog", "seen_at": "2030-01-31T09:00:00Z"}],
    "pair": (1, {"at": AT}),
    "client": {"at": AT.date()},
    "person": ada,
    "by_name": {"full_name": ada},
    "times": {"some_key": AT},
    "nest": [[{"at": AT}]],
    "free": {"full_name": {"seenAt": "2030-01-31T09:00:00Z"}},
    "either": "5",
    "empty": {},
}
client = Client()
got = client.odd.echo(**sent)
assert (got.snake_case, got.snake_case_, got.from_, got.self, got.str) == (1, 2, "from", "self", "str")
assert (got.list, got.json_, got.model_config_) == (["list"], "json", "config")
assert (got.field_2_odd__name, got.proto, got.größe, got.date) == ("spaced", AT, 1.5, AT.date())
assert (got.lasts, got.uid, got.price, got.either) == (sent["lasts"], sent["uid"], "0.10", "5")
assert (got.colour, got.level, got.due, got.free) == ("red", 1, AT.date(), sent["free"])
assert [type(pet) for pet in (got.pet, *got.pets)] == [models.Dog, models.Cat, models.Dog]
assert (got.pet.seen_at, got.pets[0].seen_at) == ("2030-01-31T09:00:00Z", AT)
assert (got.pair[1].at, got.times, got.nest) == (AT, {"some_key": AT}, [[models.Date(at=AT)]])
assert got.by_name == {"full_name": got.person}
assert got.person.referred_by and got.person.referred_by.joined == models.Date(at=AT)
assert_type(got.pair, tuple[int, models.Date])

sent["client"] = got.client
assert client.odd.echo(**sent) == got

assert list(client.odd.iterate_(up_to=2)) == [0, 1, 2]
assert client.odd.iterate() == [AT.replace(hour=0), None]
assert assert_type(client.batch_.int(), int) == 7
assert client.then.delete() is None  # type: ignore[func-returns-value]
assert assert_type(client.class_.import_(), Literal["a", "b"] | None) == client.property.new() == "b"

events = []
with suppress(RequestTimeoutError):
    for event in client.with_options(timeout=3).odd.watch():
        events.append(event.seen_at)
assert events == ["a\u2028b\n\ndata: 😀" * 20_000, AT]
# More streams than a key may have open: leaving one closes it.
for _ in range(3):
    assert next(client.odd.watch()).kind == "dog"

# What a later server may add to a union or a choice.
wire = got.model_dump(mode="json", by_alias=True)
later = models.EverythingOutput.model_validate(wire | {"pet": {"kind": "fish"}, "colour": "teal", "level": 3})
assert [str(later.pet.kind), str(later.colour), int(later.level)] == ["fish", "teal", 3]
assert not isinstance(later.pet, models.Cat | models.Dog)
print("passed")
