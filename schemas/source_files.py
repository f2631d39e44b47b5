"""The input and result of `sources.readFile`."""

from typing import Annotated

from pydantic import Field

from schemas.base import Input, Name, Output
from schemas.chat import SourceText


class UploadedFile(Input):
    name: Annotated[str, Field(min_length=1, max_length=255, examples=["Refunds.txt"])]
    """The file's name, from which the titles are made."""
    data: Annotated[str, Field(examples=["UmVmdW5kcyB0YWtlIGZpdmUgd29ya2luZyBkYXlzLg=="])]
    """The bytes of a text, Markdown or PDF file of up to 20 MB, in base64."""
    encoding: Annotated[str, Field(min_length=1, max_length=40, examples=["windows-1252"])] | None = None
    """That of a text file with no byte-order mark. By default it is detected."""


class FilePart(Output):
    title: Name
    text: SourceText


class FileContents(Output):
    parts: list[FilePart]
    """One for each source to create. There are several if the text is too long for one."""
    pages: int | None
    """How many a PDF has. Null for a text file."""
    encoding: str | None
    """What a text file was read as. Null for a PDF."""
    encoding_guessed: bool
    """If so, have a person look at the text, and call again with `encoding` if it is garbled."""
    warnings: list[str]
    """For a person to read: a guessed encoding, pages that were left out, a split."""
