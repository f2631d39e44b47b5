"""Sends pydantic's types to product_app.py: each comes back equal, or is refused with its field named."""

import datetime as dt
import sys
from decimal import Decimal

from cafe_desk_client import Client
from pydantic import BaseModel, SecretStr

values = Client().values
MIDNIGHT = dt.datetime(2030, 1, 31, tzinfo=dt.UTC)


class Login(BaseModel):
    passwords: list[SecretStr]


def comes_back(field, value):
    got = getattr(values.echo(**{field: value}), field)
    assert (got, type(got)) == (value, type(value)), (field, got)


def plain():
    for field, samples in {
        "integer": [2**53 + 1, -(2**63)],
        "real": [0.1, 1e300],
        "either": [2**53 + 1, 1.5],
        "decimal": ["12345678901234567890.10"],
        "free": [{"a_b": [2**53 + 1, None, 1.0]}],
        "raw": ["é"],
        "url": ["https://example.com/a"],
        "network": ["10.0.0.0/8"],
        "numbered": [{"1": "a"}],
        "moment": [MIDNIGHT, MIDNIGHT.date()],
        "day": [MIDNIGHT, MIDNIGHT.date()],
        "span": [dt.timedelta(hours=9), dt.time(9)],
        "until": [MIDNIGHT, "never"],
    }.items():
        for sample in samples:
            comes_back(field, sample)
    assert values.opens() == dt.time(9)
    assert values.echo(sent_as=1).read_as == 1
    for field, sent, seen in [
        ("blob", "ZTMwPQ==", b"e30="),
        ("blob", b"e30=", b"{}"),
        ("encoded", "ZTMwPQ==", "e30="),
        ("decimal", Decimal("0.10"), Decimal("0.10")),
        ("parsed", "[1]", [1]),
        ("unique", {1}, frozenset({1})),
        ("numbered", {1: "a"}, {1: "a"}),
        ("secret", SecretStr("open"), "open"),
        ("free", Login(passwords=["open"]), {"passwords": ["open"]}),
    ]:
        assert values.seen(**{field: sent}) == repr(seen), field
    for params, path in [
        ({"real": float("inf")}, "real"),
        ({"free": {"a": [float("nan")]}}, "free.a.0"),
        ({"free": object()}, "free"),
        ({"blob": b"{}"}, "blob"),
        ({"raw": b"\x89PNG"}, "raw"),
        ({"sent_as": 1, "sentAs": 2}, "sentAs"),
    ]:
        try:
            values.seen(**params)
        except ValueError as error:
            assert str(error).startswith(f"The input's {path!r} "), error
        else:
            raise AssertionError(f"{path} was sent")


def as_pydantic_writes():
    comes_back("blob", "ZTMwPQ==")
    comes_back("encoded", "ZTMwPQ==")
    assert values.bill(due=MIDNIGHT.date()).due == MIDNIGHT.date()
    got = values.written()
    assert (got.picture, got.lasts, got.stamp, got.size) == ("iVBORw==", 90.0, "31/01/2030", 4)


globals()[sys.argv[1]]()
print("passed")
