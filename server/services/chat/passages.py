"""Cutting a source into passages, each with the headings that it stands under.

The cut comes before a heading where it can, and otherwise between paragraphs or sentences. A heading stays
with its text, unless a run of headings fills a whole passage, as a table of contents may.
"""

import re
import unicodedata
from bisect import bisect_right
from collections import deque
from typing import NamedTuple

from server.services.chat.headings import FULL_STOPS, Heading, find_headings, joined

PASSAGE_CHARACTERS = 1000

SENTENCE_END = rf"[.!?]\s|[{FULL_STOPS}][」』”\uff09]*"

# Best first: between paragraphs, sentences, lines, clauses of text without spaces, words.
_BREAKS = [
    re.compile(pattern)
    for pattern in (r"\n\s*\n", SENTENCE_END, r"\n", r"[\u3001\uff0c\uff1b\u104a]", r"[\s\u200b]")
]
_MOST_MARKS = 8
_CHARACTERS_OF_A_HEADING = 100
_CHARACTERS_OF_HEADINGS = 400
_LETTER = re.compile(r"[^\W\d]")


class Passage(NamedTuple):
    text: str
    headings: str
    """Those that it stands under and those that it holds, a line each."""


def split(text: str) -> list[Passage]:
    headings = list(find_headings(text))
    stretches = joined(headings)
    # A page's number looks like a heading, but the section before it goes on.
    ahead = deque(each for each in headings if _LETTER.search(each.text))
    above: list[Heading] = []
    passages = []
    start = 0
    while start < len(text):
        end = _end_of_passage(text, start, stretches)
        passage = text[start:end].lstrip()
        first, own = end - len(passage), above
        while ahead and ahead[0].start < end:
            heading = ahead.popleft()
            above = [*(each for each in above if each.level < heading.level), heading]
            own = above if heading.start == first else [*own, heading]
        if passage:
            named = "\n".join(each.text[:_CHARACTERS_OF_A_HEADING] for each in own)
            passages.append(Passage(passage.rstrip(), named[:_CHARACTERS_OF_HEADINGS]))
        start = end
    return passages


def _end_of_passage(text: str, start: int, stretches: list[range]) -> int:
    earliest, furthest = start + PASSAGE_CHARACTERS // 4, start + PASSAGE_CHARACTERS
    if furthest >= len(text):
        return len(text)
    if count := bisect_right(stretches, furthest, key=lambda each: each.start):
        last = stretches[count - 1]
        has_room_for_text = last.stop < furthest - _MOST_MARKS
        if last.start >= earliest or (last.start > start and not has_room_for_text):
            return last.start
        if has_room_for_text:
            earliest = max(earliest, last.stop + 1)
    for pattern in _BREAKS:
        if found := list(pattern.finditer(text, earliest, furthest)):
            return found[-1].end()
    # Anywhere, but a letter keeps its marks.
    ends = range(furthest, furthest - _MOST_MARKS, -1)
    return next((end for end in ends if unicodedata.category(text[end])[0] != "M"), furthest)
