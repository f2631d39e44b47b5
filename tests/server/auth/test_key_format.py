import re
import string
import zlib

from hypothesis import given
from hypothesis import strategies as st

from schemas.redaction import redact
from server.auth import key_format

BASE62 = string.digits + string.ascii_uppercase + string.ascii_lowercase
keys = st.builds(
    key_format.generate,
    st.from_regex(r"[A-Za-z][A-Za-z0-9]{0,15}", fullmatch=True),
    st.sampled_from(["admin", "partner", "member"]),
    st.sampled_from(["live", "test"]),
)


@given(keys)
def test_a_key_has_the_documented_shape_and_a_crc32(key):
    lookup, checksum = re.fullmatch(r"\w+_\w+_\w+_(\w{8})\w{40}(\w{6})", key.whole).groups()
    assert sum(
        BASE62.index(digit) * 62**place for place, digit in enumerate(reversed(checksum))
    ) == zlib.crc32(key.whole[:-6].encode())
    assert key_format.has_our_shape(key.whole)
    assert key_format.lookup_of(key.whole) == key.lookup == lookup
    assert key.whole == key.start + key.whole[-46:]


@given(keys, st.integers(0, 53), st.integers(1, 61))
def test_any_one_wrong_character_fails_the_checksum(key, place, shift):
    at = len(key.whole) - 1 - place
    typo = key.whole[:at] + BASE62[(BASE62.index(key.whole[at]) + shift) % 62] + key.whole[at + 1 :]
    assert not key_format.checksum_matches(typo)


@given(keys, st.text(), st.text())
def test_a_key_is_redacted_wherever_it_stands(key, before, after):
    assert key.whole[-46:-6] not in redact(before + key.whole + after)
