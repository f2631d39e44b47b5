"""The lines of a PDF's page, each with its characters in the order in which they are read."""

import ctypes
import re
import unicodedata
from collections.abc import Iterator
from heapq import nlargest
from itertools import groupby, pairwise
from typing import Any, NamedTuple

from pypdfium2 import raw as pdfium

UNMAPPED = "\ufffd"
"""Stands for a glyph whose font does not say which character it is."""

_LINE_END_HYPHEN = "\x02"
_LINE = re.compile(r"\S[^\r\n\x02]*\x02?")
_RIGHT_TO_LEFT = re.compile("[\u0590-\u08ff\ufb1d-\ufdff\ufe70-\ufefc]")
_INDIC_AND_THAI = re.compile("[\u0900-\u109f\u1780-\u17ff]")
# Over bidirectional classes, one letter each: a run of Latin words, or a number.
_LEFT_TO_RIGHT_RUN = re.compile(r"N*L(?:[^R]*[LN])?|N+(?:SN+)*")
_CLASS_LETTERS = {"L": "L", "R": "R", "AL": "R", "EN": "N", "AN": "N", "ET": "N", "CS": "S", "ES": "S"}


class Line(NamedTuple):
    text: str
    left: float
    bottom: float
    right: float
    top: float


class _Glyph(NamedTuple):
    text: str
    left: float
    right: float
    drawing: int | None
    """The text object that draws it. None for a space that PDFium has added."""

    @property
    def middle(self) -> float:
        return (self.left + self.right) / 2


def read_lines(page: Any) -> Iterator[Line]:
    """`page` is a text page of PDFium's."""
    handle = page.raw
    text = "".join(_character(handle, index) for index in range(page.count_chars()))
    is_right_to_left = 2 * len(_RIGHT_TO_LEFT.findall(text)) > sum(map(str.isalpha, text))
    for found in _LINE.finditer(text):
        words = found[0].rstrip()
        indexes = range(found.start(), found.start() + len(words))
        is_complex = _RIGHT_TO_LEFT.search(words) or _INDIC_AND_THAI.search(words)
        measured = indexes if is_complex else (indexes[0], indexes[-1])
        boxes = [page.get_charbox(index, loose=True) for index in measured]
        if is_complex:
            glyphs = [
                _Glyph(text[index], box[0], box[2], _drawing(handle, index))
                for index, box in zip(indexes, boxes, strict=True)
            ]
            if _RIGHT_TO_LEFT.search(words):
                words = _in_reading_order(glyphs, is_right_to_left)
            else:
                words = _without_repeats(glyphs)
        lefts, bottoms, rights, tops = zip(*boxes, strict=True)
        # PDFium gives a character beyond U+FFFF as the two halves of UTF-16.
        words = words.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
        yield Line(words.replace(_LINE_END_HYPHEN, "-"), min(lefts), min(bottoms), max(rights), max(tops))


def _character(handle: Any, index: int) -> str:
    code = pdfium.FPDFText_GetUnicode(handle, index)
    # With no map, PDFium gives the glyph's number in the font, which only looks like a character.
    if not 0 < code <= 0x10FFFF or pdfium.FPDFText_HasUnicodeMapError(handle, index) == 1:
        return UNMAPPED
    return chr(code)


def _drawing(handle: Any, index: int) -> int | None:
    return ctypes.cast(pdfium.FPDFText_GetTextObject(handle, index), ctypes.c_void_p).value


def _without_repeats(glyphs: list[_Glyph]) -> str:
    """Drop the second copy of a syllable. PDFium gives one for each of the pieces that it is drawn in."""
    kept: list[_Glyph] = []
    was_repeat = False
    for drawing, group in groupby(glyphs, key=lambda glyph: glyph.drawing):
        parts = list(group)
        run = _Glyph("".join(part.text for part in parts), parts[0].left, parts[-1].right, drawing)
        is_repeat = any(run.text == each.text and run.middle < each.right for each in kept[-4:])
        # The copy is out of place, so PDFium sees a gap after it. Thai has none between words.
        is_false_gap = was_repeat and drawing is None and "\u0e00" <= kept[-1].text < "\u0f00"
        if not (is_repeat or is_false_gap):
            kept.append(run)
        was_repeat = is_repeat
    return "".join(run.text for run in kept)


def _in_reading_order(glyphs: list[_Glyph], is_right_to_left: bool) -> str:
    """Order a line of Arabic or Hebrew by where its glyphs stand. PDFium leaves some words backwards."""
    marks = [glyph for glyph in glyphs if unicodedata.category(glyph.text) == "Mn"]
    spaces = [glyph for glyph in glyphs if glyph.drawing is None and glyph.text == " "]
    letters = [glyph for glyph in glyphs if glyph not in marks and glyph not in spaces] or glyphs
    letters.sort(key=lambda glyph: -glyph.middle)
    clusters = [glyph.text for glyph in letters]
    for mark in marks:
        distances = [abs(each.middle - mark.middle) + 1000 * each.text.isspace() for each in letters]
        clusters[distances.index(min(distances))] += mark.text
    # PDFium knows how many gaps there are, but places its space for one up to a letter away.
    gaps = [first.left - second.right for first, second in pairwise(letters)]
    for widest in nlargest(len(spaces), range(len(gaps)), key=gaps.__getitem__):
        clusters[widest] = clusters[widest].rstrip(" ") + " "
    clusters = [each for cluster in clusters for each in re.findall(r" |[^ ]+", cluster)]
    classes = "".join(_CLASS_LETTERS.get(unicodedata.bidirectional(each[0]), " ") for each in clusters)
    if is_right_to_left or classes.count("R") > classes.count("L"):
        runs = _LEFT_TO_RIGHT_RUN.finditer(classes)
    else:
        clusters.reverse()
        runs = re.finditer(r"R(?:[ S]*R)*", classes[::-1])
    for run in runs:
        clusters[run.start() : run.end()] = clusters[run.start() : run.end()][::-1]
    # Brackets are drawn mirrored, and producers differ on which of the two characters they store.
    line = re.sub(r"(?<!\S)\)(?=\w)", "(", "".join(clusters))
    return re.sub(r"(?<=\w)\((?!\w)", ")", line)
