import pytest
from hypothesis import given
from hypothesis import strategies as st

from tenantrpc.cli.common.values import (
    format_duration,
    format_size,
    parse_duration,
    parse_expiry,
    parse_quota,
    parse_rate_limit,
    parse_size,
)


def test_sizes():
    sizes = {"500MB": 500_000_000, "1.5GB": 1_500_000_000, "999B": 999, "1.234567MB": 1_234_567}
    assert [(format_size(size), parse_size(text.lower())) for text, size in sizes.items()] == [*sizes.items()]
    assert (parse_size("1000"), format_size(1_234_567, rounded=True), format_size(0)) == (1000, "1.2MB", "0B")
    for wrong in ("", "2G", "2GiB", "-1MB", "1.5", "1e9"):
        with pytest.raises(ValueError, match="500MB"):
            parse_size(wrong)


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
