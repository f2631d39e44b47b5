import asyncio
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from server.fairness.slots import TenantSlots
from server.services.chat.search.postings import K1, B, Postings
from server.services.chat.search.ranking import Query, searchable_passage
from server.services.chat.search.spelling import searchable
from server.services.chat.search.terms import terms_of

texts = st.text("ab1 .\né退的のカ환은ที่الकि\u0301\u200d\U00020000", max_size=20) | st.text(max_size=20)


def hashes_of(text):
    return [value for kind in terms_of(text) for value in kind.hashes.tolist()]


@given(st.lists(texts.map(searchable), min_size=1, max_size=5), texts.map(searchable))
def test_scores_are_those_of_bm25_worked_out_text_by_text(passages, message):
    wanted = sorted(set(hashes_of(message)))
    expected = [
        sum(
            count / (count + K1 * (1 - B + B * (len(text) + 1) / 10))
            for count in map(counts.get, wanted)
            if count
        )
        for text in passages
        for counts in [Counter(hashes_of(text))]
    ]
    scores = Postings(passages).scores(np.array(wanted, np.uint64), np.ones(len(wanted)), 10)
    assert scores.tolist() == pytest.approx(expected)


@given(st.lists(texts, min_size=1, max_size=4), texts)
def test_any_message_can_be_put_to_any_passages(passages, message):
    rows = [{"title": "-", "text": text} for text in passages]
    postings, query = Postings([searchable_passage(row) for row in rows]), Query(message)
    query.count_in(postings)
    assert len(query.best_in(postings, passages)) <= len(rows)
    chosen = asyncio.run(query.choose(rows, 2, TenantSlots("any")))
    assert len(chosen) <= 2
    assert len({id(row) for row in chosen}) == len(chosen)


def test_a_ligature_cannot_make_a_text_many_times_as_long():
    assert len(searchable("\ufdfa" * 1000)) < 2100
