from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from server.usage.tally import Tally

CALLS = st.tuples(st.sampled_from([0, 3600]), st.sampled_from("ab"), st.just("OK"), st.booleans())


@given(st.lists(st.tuples(CALLS, st.integers(0, 5))))
def test_a_tally_sums_each_kind_of_call(counts):
    tally, model = Tally("key", "name", "org", "live"), Counter()
    for call, count in counts:
        tally.add(call, count)
        model[call] += count
    assert tally.calls == dict(model)
