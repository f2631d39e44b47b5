"""The text of a PDF, or the reason why it has none.

Ligatures become letters, and Arabic and Hebrew are put in reading order. A PDF that opens with no password is
read, even if its owner has restricted copying.
"""

import contextlib
import re
from itertools import groupby
from typing import Any, NamedTuple

from pypdfium2 import PdfDocument, PdfiumError
from pypdfium2 import raw as pdfium

from server.services.chat.files.paragraphs import join_pages
from server.services.chat.files.parts import require_length
from server.services.chat.files.pdf_lines import UNMAPPED, Line, read_lines
from server.services.chat.files.refusal import Cause, Unreadable

MOST_PAGES = 2000

# A scanner may stamp a page number or its own name on the picture.
_STAMP_CHARACTERS = 80
_NO_CHARACTER = re.compile(f"[{UNMAPPED}\ue000-\uf8ff\0-\x08\x0e-\x1f]")
_OCR = "Run it through text recognition (OCR), and upload the result."
_REFUSALS: dict[Cause, str] = {
    "scanned": f"This PDF is scanned: its pages are pictures, with no text in them. {_OCR}",
    "unmapped": f"This PDF's fonts do not say which letters they draw, so its text cannot be read. {_OCR}",
    "damaged": "This PDF is damaged or cut short. Download or export it again.",
    "empty": "This PDF has no text.",
}
_LEFT_OUT: dict[Cause, str] = {
    "scanned": "scanned, with no text to read",
    "unmapped": "in fonts that do not say which letters they draw",
    "damaged": "damaged",
}


class PdfText(NamedTuple):
    text: str
    pages: int
    warnings: list[str]


def read_pdf(raw: bytes) -> PdfText:
    document = _open(raw)
    if len(document) > MOST_PAGES:
        message = f"This PDF has {len(document):,} pages, and the limit is {MOST_PAGES:,}. Split it."
        raise Unreadable("too_heavy", message)
    pages: list[list[Line]] = []
    faults: dict[Cause, list[int]] = {}
    characters = unmapped = 0
    for index in range(len(document)):
        try:
            pages.append(lines := _read_page(document, index))
        except Unreadable as fault:
            faults.setdefault(fault.cause, []).append(index + 1)
            continue
        characters += sum(len(line.text) for line in lines)
        unmapped += sum(line.text.count(UNMAPPED) for line in lines)
        require_length(characters)
    if not characters:
        cause = next(each for each in _REFUSALS if each in faults or each == "empty")
        raise Unreadable(cause, _REFUSALS[cause])
    warnings = [f"Left out as {_LEFT_OUT[cause]}: {_named(numbers)}." for cause, numbers in faults.items()]
    if unmapped:
        warnings.append(f"Its fonts name no letter for {unmapped:,} of its symbols, shown as {UNMAPPED}.")
    is_from_browser = document.get_metadata_value("Producer").startswith("Skia/")
    return PdfText(join_pages(pages, hyphens_are_typed=is_from_browser), len(document), warnings)


def _open(raw: bytes) -> Any:
    try:
        return PdfDocument(raw)
    except PdfiumError as error:
        if error.err_code in (pdfium.FPDF_ERR_PASSWORD, pdfium.FPDF_ERR_SECURITY):
            lock = "a password" if error.err_code == pdfium.FPDF_ERR_PASSWORD else "a certificate or DRM"
            message = f"This PDF is locked with {lock}. Open it, save a copy with no lock, and upload that."
            raise Unreadable("locked", message) from None
        raise Unreadable("damaged", _REFUSALS["damaged"]) from None


def _read_page(document: Any, index: int) -> list[Line]:
    """The lines of one page, and none of a blank one."""
    try:
        with contextlib.closing(document[index]) as page:
            lines = list(read_lines(page.get_textpage()))
            text = "".join(line.text for line in lines).replace(" ", "")
            if len(text) < _STAMP_CHARACTERS and _is_picture(page, 0.7 if text else 0):
                raise Unreadable("scanned", "")
    except PdfiumError:
        raise Unreadable("damaged", "") from None
    if 2 * len(_NO_CHARACTER.findall(text)) > len(text):
        raise Unreadable("unmapped", "")
    return lines


def _is_picture(page: Any, share: float) -> bool:
    """Whether images cover more than that fraction of the page."""
    boxes = (image.get_bounds() for image in page.get_objects([pdfium.FPDF_PAGEOBJ_IMAGE]))
    covered = sum((right - left) * (top - bottom) for left, bottom, right, top in boxes)
    return bool(covered > share * page.get_width() * page.get_height())


def _named(numbers: list[int]) -> str:
    """Such as "pages 2-4, 9"."""
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), lambda x: x[1] - x[0])]
    listed = ", ".join(f"{run[0]}-{run[-1]}" if run[1:] else str(run[0]) for run in runs)
    return f"pages {listed}" if numbers[1:] else f"page {listed}"
