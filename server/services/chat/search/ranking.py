"""Ranking in two steps: BM25 over all of a persona's passages, then a closer look at the best of them."""

import re
from collections.abc import Sequence, Set
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from server.fairness.slots import TenantSlots
from server.services.chat.passages import SENTENCE_END
from server.services.chat.search.function_words import (
    ASKING_VERBS,
    ENGLISH,
    UNSPACED_FUNCTION_WORDS,
    FunctionWords,
)
from server.services.chat.search.postings import Postings, Scores
from server.services.chat.search.relevance import Subjects
from server.services.chat.search.spelling import HIRAGANA, bare, is_vietnamese, searchable, spelled
from server.services.chat.search.terms import Hashes, terms_of
from server.store.database import Document

CANDIDATES = 20
FEW_PASSAGES = 50
"""In a persona of up to so many, any shared subject is a match. More text holds more words by chance."""

_FUNCTION_WORD_WEIGHT = 0.15
_ASKING_VERB_WEIGHT = 0.5
_GRAMMAR_WEIGHT = 0.6
"""For function words of scripts without spaces, which may also be parts of other words."""
_SENTENCE_WEIGHT = 0.5
_MOST_TERMS = 300
_POSTINGS_A_PASSAGE = 12
_POSTINGS_OF_ANY_PERSONA = 100_000
_MOST_SENTENCES = 30
_SENTENCES = re.compile(f"{SENTENCE_END}|\n\\s*\n")
_GRAMMAR = re.compile(f"{UNSPACED_FUNCTION_WORDS.pattern}|[{HIRAGANA}]+")


class Candidate(NamedTuple):
    """These sort best first, and equals oldest first."""

    negative_score: float
    passage_id: str


def _label(passage: Document) -> str:
    """Return what a passage is found by, beside its text: its source's title, and its headings."""
    return f"{passage['title']} {passage.get('headings', '')}".rstrip()


def searchable_passage(passage: Document) -> str:
    return f"{searchable(_label(passage))} {searchable(passage['text'])}"


def _searchable_sentences(text: str) -> list[str]:
    return [searchable(sentence) for sentence in _SENTENCES.split(text, _MOST_SENTENCES)]


class Query:
    """A message's terms, weighed by how rare they are in one persona.

    Call `count_in` for each block of the persona, then `best_in` for each, then `choose`.
    """

    def __init__(self, message: str) -> None:
        self._spelled = spelled(message)
        self._words = self._spelled.split()
        self._function_words = FunctionWords(message, self._spelled)
        self._message = message
        self._forms = [(word, bare(word)) for word in self._words]
        if is_vietnamese(self._spelled):
            self._forms += [(word, word) for word in self._words]
        self._text = " ".join(form for _, form in self._forms)
        kinds = terms_of(self._text)
        hashes = np.concatenate([kind.hashes for kind in kinds])
        self._hashes, self._term_of = np.unique(hashes, return_inverse=True)
        self._places = np.concatenate([kind.places for kind in kinds])
        self._kind_weights = np.concatenate([np.broadcast_to(k.weights, len(k.places)) for k in kinds])
        self._frequencies = np.zeros(len(self._hashes), np.int64)
        self._passages = self._characters = 0
        self._first_terms: tuple[Hashes, Scores] | None = None

    def count_in(self, postings: Postings) -> None:
        self._frequencies += postings.frequencies(self._hashes)
        self._passages += len(postings.lengths)
        self._characters += int(postings.lengths.sum())

    def best_in(self, postings: Postings, passage_ids: Sequence[str], at_least: float = 0) -> list[Candidate]:
        self._first_terms = self._first_terms or self._terms(
            self._function_words.beside(self._message, set(), ENGLISH)
        )
        scores = postings.scores(*self._first_terms, self._characters / self._passages)
        best = np.flatnonzero((scores > 0) & (scores >= at_least))
        best = best[np.argsort(-scores[best], kind="stable")[:CANDIDATES]]
        return [Candidate(-float(scores[at]), passage_ids[at]) for at in best.tolist()]

    async def choose(self, passages: Sequence[Document], count: int, slots: TenantSlots) -> list[Document]:
        """The best `count` of the candidates that touch the message. They are given best first."""
        sample = " ".join(passage["text"] for passage in passages[:3])
        sample_words = set(spelled(sample).split())
        language = self._function_words.language_of(sample_words, ENGLISH)
        ignored = self._function_words.beside(sample, sample_words, language)
        sentences = [_searchable_sentences(passage["text"]) async for passage in slots.paced(passages)]
        scores = self._close_scores([searchable(_label(each)) for each in passages], sentences, ignored)
        ranked = [passages[at] for at in np.argsort(-scores, kind="stable")]

        await slots.yield_to_others()
        subjects_without = cache(partial(Subjects, self._spelled))
        is_on_subject = self._passages <= FEW_PASSAGES
        chosen: list[Document] = []
        async for passage in slots.paced(ranked):
            title, text = spelled(_label(passage)), spelled(passage["text"])
            words = {*title.split(), *text.split()}
            written = f"{_label(passage)} {passage['text']}"
            own_language = self._function_words.language_of(words, language)
            subjects = subjects_without(self._function_words.beside(written, words, own_language))
            if subjects.any_is_in(f"{title} {text}"):
                chosen.append(passage)
                is_on_subject = is_on_subject or subjects.are_beyond_chance_in(title, text)
            if is_on_subject and len(chosen) >= count:
                break
        return chosen[:count] if is_on_subject else []

    def _close_scores(self, titles: list[str], sentences: list[list[str]], ignored: Set[str]) -> Scores:
        """Each passage's score, with a bonus for its best sentence: words say more together than apart."""
        terms, usual_length = self._terms(ignored), self._characters / self._passages
        wholes = Postings([" ".join([title, *each]) for title, each in zip(titles, sentences, strict=True)])
        parts = Postings([sentence for each in sentences for sentence in each])
        firsts = np.cumsum([0, *map(len, sentences[:-1])])
        best = np.maximum.reduceat(parts.scores(*terms, usual_length / 2), firsts)
        return wholes.scores(*terms, usual_length) + _SENTENCE_WEIGHT * best

    def _terms(self, ignored: Set[str]) -> tuple[Hashes, Scores]:
        """The terms that tell the most, and their weights. Those of `ignored` words count for little."""
        lighter = dict.fromkeys(ASKING_VERBS, _ASKING_VERB_WEIGHT) | dict.fromkeys(
            ignored, _FUNCTION_WORD_WEIGHT
        )
        of_words = np.array([lighter.get(word, 1.0) for word, _ in self._forms])
        weight_at = np.repeat(of_words, [len(form) + 1 for _, form in self._forms])
        for found in _GRAMMAR.finditer(self._text):
            weight_at[found.start() : found.end()] = _GRAMMAR_WEIGHT
        weights = np.zeros(len(self._hashes))
        np.maximum.at(weights, self._term_of, self._kind_weights * weight_at[self._places])
        weights *= np.log1p((self._passages - self._frequencies + 0.5) / (self._frequencies + 0.5))
        best = np.lexsort((-weights, self._frequencies == 0))[:_MOST_TERMS]
        # Common terms cost the most and tell the least.
        affordable = max(_POSTINGS_OF_ANY_PERSONA, _POSTINGS_A_PASSAGE * self._passages)
        best = np.sort(best[np.cumsum(self._frequencies[best]) <= affordable])
        return self._hashes[best], weights[best]
