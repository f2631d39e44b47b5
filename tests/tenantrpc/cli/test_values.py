import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenantrpc.cli.common.values import (
    format_duration,
    parse_duration,
    parse_expiry,
    parse_quota,
    parse_rate_limit,
)


def test_values():
    assert [parse_duration(text) for text in ("0", "90s", "24h", "1h 30m", "2w")] == [
        0,
        90,
        86_400,
        5400,
        1_209_600,
    ]
    assert parse_rate_limit("5/s") == {
        "rateLimitEnabled": True,
        "rateLimitMax": 5,
        "rateLimitTimeWindow": 1000,
    }
    assert parse_rate_limit("none") == {"rateLimitEnabled": False}
    assert parse_expiry("2030-01-31T09:00Z") == "2030-01-31T09:00:00+00:00"


@pytest.mark.parametrize(
    ("parse", "text"),
    [
        *(
            (parse_duration, text)
            for text in ("", "24", "1M", "1ms", "1.5h", "-1h", "h", "11hh", "1" * 12 + "s")
        ),
        *((parse_expiry, text) for text in ("2030-01-31", "01/02/2030", "999999999w")),
        (parse_rate_limit, "100"),
        (parse_quota, "5/week"),
    ],
)
def test_an_unclear_value_is_refused_with_an_example(parse, text):
    with pytest.raises(ValueError, match=r"such as|Write it as"):
        parse(text)


@given(st.integers(0, 10**8))
def test_a_printed_duration_can_be_typed_back(seconds):
    assert parse_duration(format_duration(seconds)) == seconds
