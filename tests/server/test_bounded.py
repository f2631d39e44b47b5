from hypothesis import given
from hypothesis import strategies as st

from server.bounded import BoundedDict


@given(st.lists(st.tuples(st.sampled_from("abcdef"), st.none() | st.integers(1, 10))))
def test_it_keeps_the_newest_entries_that_fit(steps):
    bounded, model = BoundedDict(10, lambda weight: weight), {}
    for name, weight in steps:
        model.pop(name, None)
        if weight is None:
            bounded.discard(name)
        else:
            bounded[name] = model[name] = weight
        while sum(model.values()) > 10:
            del model[next(iter(model))]
        assert {name: bounded.get(name) for name in "abcdef" if name in bounded} == model
