"""An import is one transaction, and the embedded MongoDB has room for the largest that is let in."""

from server.audit import AUDIT
from server.auth.hashing import sha256_hex
from server.auth.records import KEYS


async def test_the_largest_import_fits_and_a_larger_one_is_told_why(serve):
    server = await serve(max_body_bytes=30_000_000)
    admin = await server.new_organization()
    keys = [
        {"name": "old", "hash": sha256_hex(str(number)), "metadata": {"note": "x" * 2500}}
        for number in range(6600)
    ]
    error = await admin.refused("apiKeys.import", keys=keys)
    assert (error.reason, error.data["tooLargeFor"]) == ("BODY_TOO_LARGE", "transaction")
    assert (await admin.call("apiKeys.import", keys=keys[:6000]))["imported"] == 6000
    for name in (KEYS, AUDIT):
        await server.runtime.database[name].delete_many({"organization_id": admin.org})
