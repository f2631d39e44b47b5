"""Keeps secrets out of text that is about to be logged or sent as an error."""

import re

_SECRETS = re.compile(
    r"\w{0,16}_(?:admin|partner|member|operator|token)_(?:live|test)_[0-9A-Za-z]{9,}"  # a key, past its start
    r"|whsec_[A-Za-z0-9+/=]{8,}"
    r"|\$argon2\S+"
    r"|(?<=://)[^/\s]*(?=@)"  # the user and password of a URL
)


def redact(text: str) -> str:
    """Blank out keys, hashes and URL passwords, and escape what UTF-8 cannot carry."""
    return _SECRETS.sub("[redacted]", text).encode(errors="backslashreplace").decode()


def excerpt(text: str) -> str:
    """A client's own words, short and safe enough to repeat in a message."""
    safe = redact(text[:200])
    return safe if len(safe) <= 80 else safe[:80] + "…"
