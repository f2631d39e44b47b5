from calendar import monthrange
from datetime import UTC, datetime

from hypothesis import given
from hypothesis import strategies as st

from server.ratelimit.periods import Anchor, period_around


@given(st.builds(Anchor, st.integers(1, 31), st.integers(0, 23)), st.floats(0, 10**10))
def test_months_tile_time_and_start_on_the_anchor_or_the_last_day(anchor, moment):
    start, end = period_around("month", moment, anchor)
    assert start <= moment < end
    assert period_around("month", start, anchor) == period_around("month", end - 1, anchor) == (start, end)
    assert period_around("month", end, anchor)[0] == end
    first = datetime.fromtimestamp(start, UTC)
    assert (first.day, first.hour) == (min(anchor.day, monthrange(first.year, first.month)[1]), anchor.hour)
    assert 28 <= (end - start) / 86_400 <= 31
