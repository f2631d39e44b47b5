"""Single-use codes that stand in for a second factor that is lost."""

import hashlib
import secrets

from schemas.errors import ApiError
from server.auth.account_records import ACCOUNTS
from server.auth.records import MemberRecord
from server.services.admin_transaction import AdminTransaction

_CODES_IN_A_SET = 10
# Crockford's base 32, which has no two characters that look alike on paper.
_ALPHABET = "0123456789abcdefghjkmnpqrstvwxyz"
_MISREAD = str.maketrans("oil", "011", "-")


def new_set() -> list[str]:
    def group() -> str:
        return "".join(secrets.choice(_ALPHABET) for _ in range(4))

    return ["-".join(group() for _ in range(4)) for _ in range(_CODES_IN_A_SET)]


def hash_of(account_id: str, code: str) -> str:
    """Hash a code, however it was cased and spaced. It has 80 random bits, so a fast hash is enough."""
    plain = "".join(code.lower().split()).translate(_MISREAD)
    return hashlib.sha256(f"{account_id}/{plain}".encode()).hexdigest()


def refusal() -> ApiError:
    return ApiError("AUTH_INVALID_CREDENTIALS", "The recovery code is wrong, or was used already.")


async def use(tx: AdminTransaction, account_id: str, member: MemberRecord, code: str) -> None:
    """Use a code up, or refuse. It is in the transaction, so it is audited, and a failed sign-in keeps it."""
    hashed = hash_of(account_id, code)
    before = await tx.database[ACCOUNTS].find_one_and_update(
        {"_id": account_id, "recovery_code_hashes": hashed},
        {"$pull": {"recovery_code_hashes": hashed}},
        session=tx.session,
    )
    if before is None:
        raise refusal()
    left = len(before["recovery_code_hashes"])
    tx.record(
        "member.recoveryCodeUsed", member, {"recovery_codes_left": left}, {"recovery_codes_left": left - 1}
    )
