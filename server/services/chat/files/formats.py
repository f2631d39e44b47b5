"""Telling what kind of file some bytes are, by their content rather than their name."""

import re

from server.services.chat.files.refusal import Unreadable

_SAVE_AS = "Save it as PDF or plain text, and upload that."
_UNPACK = "This is a compressed archive. Unpack it, and upload the files in it."
_IMAGE = (
    "This is an image, which holds no text. Run it through text recognition (OCR), and upload the result."
)
_OTHER_FORMATS = {
    rb"PK\x03\x04.*word/document": f"This is a Word document. {_SAVE_AS}",
    rb"PK\x03\x04.*xl/workbook": f"This is an Excel workbook. {_SAVE_AS}",
    rb"PK\x03\x04.*ppt/presentation": f"This is a PowerPoint presentation. {_SAVE_AS}",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": f"This is an OpenDocument file. {_SAVE_AS}",
    rb"PK\x03\x04.{26}mimetypeapplication/epub": f"This is an EPUB book. {_SAVE_AS}",
    rb"PK\x03\x04|\x1f\x8b\x08|7z\xbc\xaf|Rar!\x1a|\xfd7zXZ|\x28\xb5\x2f\xfd": _UNPACK,
    rb"\xd0\xcf\x11\xe0": f"This is an older or locked Word or Office document. {_SAVE_AS}",
    rb"\{\\rtf": f"This is a rich text (RTF) document. {_SAVE_AS}",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF....WEBP|II\*\0|MM\0\*|BM....\0{4}|....ftyp(hei|avi|mif)": _IMAGE,
}


def is_pdf(raw: bytes, name: str) -> bool:
    """Whether it is a PDF, or else may be text. Raises Unreadable for a format that is neither."""
    for signature, message in _OTHER_FORMATS.items():
        if re.match(signature, raw, re.DOTALL):
            raise Unreadable("unsupported", message)
    is_named_pdf = name.lower().endswith(".pdf")
    # The format allows bytes before its header, but a text may also just mention that header.
    if raw.startswith(b"%PDF-") or (b"%PDF-" in raw[:1024] and (is_named_pdf or b"%%EOF" in raw[-32:])):
        return True
    if is_named_pdf:
        raise Unreadable(
            "damaged", "This file is named like a PDF, but is not one. Download or export it again."
        )
    return False
