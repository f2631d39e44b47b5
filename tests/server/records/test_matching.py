import math
from datetime import UTC, datetime

import pytest
from bson import Decimal128
from hypothesis import given, settings
from hypothesis import strategies as st
from pymongo import MongoClient

from server.records.matching import Condition, matches
from tests.support.example_counts import examples

NUMBERS = [
    0,
    1,
    1.0,
    2**53 + 1,
    float(2**53),
    0.5,
    math.nan,
    -math.inf,
    Decimal128("1.00"),
    Decimal128("NaN"),
]
scalars = st.sampled_from(
    [None, True, False, *NUMBERS, "", "a", "é", b"b", b"aa", datetime(2030, 1, 1, tzinfo=UTC)]
)
values = st.recursive(
    scalars,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("ab"), inner, max_size=2),
    max_leaves=4,
)
paths = st.sampled_from(["a", "a", "b", "a.a", "a.b", "a.a.b", "a.0", "a.1.a"])
conditions = st.builds(
    Condition, paths, st.sampled_from(["$eq", "$ne", "$lt", "$lte", "$gt", "$gte"]), values
) | st.builds(Condition, paths, st.just("$in"), st.lists(values, max_size=2))


@pytest.fixture
def database(mongo_url):
    with MongoClient(mongo_url) as client:
        yield client.get_database()


@settings(max_examples=examples(150))
@given(st.lists(values, min_size=8, max_size=8), st.lists(conditions, min_size=4, max_size=4))
def test_a_filter_matches_what_it_does_in_mongodb(database, stored, conditions):
    documents = [{"n": number, "a": value} for number, value in enumerate(stored)]
    for condition in conditions:
        where = {condition.path: {condition.comparison: condition.value}}
        found = database.aggregate([{"$documents": {"$literal": documents}}, {"$match": where}])
        assert [each["n"] for each in documents if matches(each, [condition])] == [
            each["n"] for each in found
        ]
