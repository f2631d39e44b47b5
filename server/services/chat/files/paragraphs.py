"""Joining a PDF's lines into paragraphs, so that search finds the words that the layout took apart.

A word that is hyphenated at a line's end is made whole. It may lose a hyphen of its own, unless it occurs
elsewhere in the document.
"""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise
from statistics import quantiles

from server.services.chat.files.pdf_lines import Line

# Ligatures, shaped Arabic letters, and radicals that some fonts give for the ideographs that look the same.
_SHAPES = re.compile("[\ufb00-\ufdff\ufe70-\ufefc\u2e80-\u2fdf]+")
_WITHOUT_SPACES = re.compile(
    "[\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u2e80-\u9fff\uf900-\ufaff\uff00-\uff9f]"
)
_LIST_ITEM = re.compile(r"([-*\u2022\u2013\u25aa\u25cf\u25e6]|\d{1,3}[.)])\s")
_HYPHENATED = re.compile(r"\w[-\u2010\xad]$")
_BROKEN_WORD = re.compile(r"\b(\w+)([-\u2010\xad])\n+(\w+)")


def join_pages(pages: list[list[Line]], *, hyphens_are_typed: bool) -> str:
    """`hyphens_are_typed`: the producer ends a line with a plain hyphen only where the author wrote one."""
    text = "\n\n".join("".join(_flow(lines)) for lines in pages if lines)
    text = _SHAPES.sub(lambda shapes: unicodedata.normalize("NFKC", shapes[0]), text)
    text = re.sub("\xad(?!\n)", "", text)
    words = set(re.findall(r"\w+(?:-\w+)?", _BROKEN_WORD.sub(" ", text).lower()))

    def mend(broken: re.Match[str]) -> str:
        start, hyphen, end = broken.groups()
        if hyphen == "\xad" or (start + end).lower() in words:
            return start + end
        is_compound = (
            f"{start}-{end}".lower() in words
            or not (len(start) > 1 and start[-1].isalpha() and end[0].isalpha())
            or (end[0].isupper() and not start.isupper())
            or (hyphen == "-" and (hyphens_are_typed or {start.lower(), end.lower()} <= words))
        )
        return f"{start}-{end}" if is_compound else start + end

    return unicodedata.normalize("NFC", _BROKEN_WORD.sub(mend, text).replace("\xad", ""))


def _flow(lines: list[Line]) -> Iterator[str]:
    """The lines of a page, with a space, a line break or an empty line between each two."""
    steps = [step for above, below in pairwise(lines) if (step := above.bottom - below.bottom) > 1]
    usual_step = quantiles(steps, method="inclusive")[0] if len(steps) > 1 else float("inf")
    yield lines[0].text
    for index, (above, below) in enumerate(pairwise(lines)):
        step, height = above.bottom - below.bottom, above.top - above.bottom
        widest = max(line.right - line.left for line in lines[max(index - 2, 0) : index + 3])
        if _HYPHENATED.search(above.text):
            yield "\n"
        elif not -height < step < min(1.25 * max(usual_step, height), 2.2 * height):
            yield "\n\n"
        elif _LIST_ITEM.match(below.text) or above.right - above.left < 0.6 * widest:
            yield "\n"
        elif not (_WITHOUT_SPACES.match(above.text[-1]) and _WITHOUT_SPACES.match(below.text)):
            yield " "
        yield below.text
