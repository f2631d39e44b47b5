"""Reading a text file's byte-order mark (BOM)."""

# UTF-32 comes before UTF-16, because its little-endian mark starts with UTF-16's.
UNICODE_ENCODINGS = ("utf-8", "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")


def bom_encoding(raw: bytes) -> str | None:
    """Return the encoding that the file's byte-order mark names, or None if it has no mark."""
    return next((name for name in UNICODE_ENCODINGS if raw.startswith("\ufeff".encode(name))), None)
