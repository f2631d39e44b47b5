"""Small PDFs of every troublesome kind, written object by object."""

import base64
import io
import zlib

from pypdf import PdfWriter

PICTURE = b"q 612 0 0 792 0 0 cm /Picture Do Q"
UNMAPPED = b"BT /Unmapped 12 Tf 72 700 Td <002400250026002700280029> Tj ET"

_RESOURCES = b"<< /Font << /Plain 3 0 R /Unmapped 4 0 R >> /XObject << /Picture 5 0 R /Form 6 0 R >> >>"


def lines(*texts):
    """A page's content. Each text is a line, in Windows-1252."""
    shown = b" ".join(b"<%s> Tj T*" % text.encode("cp1252").hex().encode() for text in texts)
    return b"BT /Plain 12 Tf 14 TL 72 700 Td %s ET" % shown


def _stream(content, entries=b""):
    packed = zlib.compress(content, 1)
    return b"<< %s /Filter /FlateDecode /Length %d >>\nstream\n%s\nendstream" % (entries, len(packed), packed)


def pdf(*pages, form=b"", kids=None, padding=b""):
    """`form` is what a page draws with `/Form Do`. `padding` makes the file larger, and shows nowhere."""
    kids = kids or b" ".join(b"%d 0 R" % (8 + 2 * index) for index in range(len(pages)))
    objects = [
        b"<< /Type /Catalog /Pages 2 0 R >>",
        b"<< /Type /Pages /Kids [%s] /Count %d /MediaBox [0 0 612 792] >>" % (kids, len(pages)),
        b"<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica /Encoding /WinAnsiEncoding >>",
        b"<< /Type /Font /Subtype /Type0 /BaseFont /Subset /Encoding /Identity-H /DescendantFonts [<< "
        b"/Type /Font /Subtype /CIDFontType2 /BaseFont /Subset /CIDSystemInfo << /Registry (Adobe) "
        b"/Ordering (Identity) /Supplement 0 >> >>] >>",
        _stream(b"\x80", b"/Subtype /Image /Width 1 /Height 1 /ColorSpace /DeviceGray /BitsPerComponent 8"),
        _stream(form, b"/Subtype /Form /BBox [0 0 612 792] /Resources " + _RESOURCES),
        _stream(padding),
    ]
    for content in pages:
        entries = b"/Resources %s /Contents %d 0 R" % (_RESOURCES, len(objects) + 2)
        objects += [b"<< /Type /Page /Parent 2 0 R %s >>" % entries, _stream(content)]
    file, table = bytearray(b"%PDF-1.7\n"), bytearray(b"0000000000 65535 f \n")
    for number, body in enumerate(objects, 1):
        table += b"%010d 00000 n \n" % len(file)
        file += b"%d 0 obj\n%s\nendobj\n" % (number, body)
    size = len(objects) + 1
    trailer = b"trailer\n<< /Size %d /Root 1 0 R >>\nstartxref\n%d\n%%%%EOF\n" % (size, len(file))
    return bytes(file + b"xref\n0 %d\n" % size + table + trailer)


def slow_pdf():
    """A small file that takes minutes to read, in little memory: each page draws a long, empty form."""
    return pdf(*[b"/Form Do"] * 2000, form=b"q Q " * 2_000_000)


def locked(raw, *, user_password, algorithm="AES-256"):
    writer, file = PdfWriter(clone_from=io.BytesIO(raw)), io.BytesIO()
    writer.encrypt(user_password, "the owner's password", permissions_flag=0, algorithm=algorithm)
    writer.write(file)
    return file.getvalue()


def upload(raw, name="Policy.pdf", **more):
    """The params of sources.readFile."""
    return {"name": name, "data": base64.b64encode(raw).decode(), **more}
