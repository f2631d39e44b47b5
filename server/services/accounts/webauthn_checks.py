"""The WebAuthn ceremonies. The library is slow to import, so this module is loaded at its first use."""

from collections.abc import Sequence
from typing import Any

import orjson
import webauthn
from webauthn.helpers import parse_client_data_json
from webauthn.helpers.structs import (
    AuthenticatorSelectionCriteria,
    PublicKeyCredentialDescriptor,
    ResidentKeyRequirement,
    UserVerificationRequirement,
)

from server.auth.account_records import AccountRecord, StoredPasskey
from server.store.ids import new_id, now

Json = dict[str, Any]


def _descriptors(passkeys: Sequence[StoredPasskey]) -> list[PublicKeyCredentialDescriptor]:
    return [PublicKeyCredentialDescriptor(id=passkey["credential_id"]) for passkey in passkeys]


def creation_options(account: AccountRecord, site_name: str, host: str, challenge: bytes) -> Json:
    options = webauthn.generate_registration_options(
        rp_id=host,
        rp_name=site_name,
        user_id=account.id.encode(),
        user_name=account.email,
        challenge=challenge,
        exclude_credentials=_descriptors(account.passkeys),
        authenticator_selection=AuthenticatorSelectionCriteria(
            resident_key=ResidentKeyRequirement.PREFERRED,
            user_verification=UserVerificationRequirement.REQUIRED,
        ),
    )
    return dict(orjson.loads(webauthn.options_to_json(options)))


def request_options(passkeys: Sequence[StoredPasskey], host: str, challenge: bytes) -> Json:
    options = webauthn.generate_authentication_options(
        rp_id=host,
        challenge=challenge,
        allow_credentials=_descriptors(passkeys),
        user_verification=UserVerificationRequirement.REQUIRED,
    )
    return dict(orjson.loads(webauthn.options_to_json(options)))


def registered(credential: Json, name: str, origin: str, host: str, challenge: bytes) -> StoredPasskey | None:
    try:
        verified = webauthn.verify_registration_response(
            credential=credential,
            expected_challenge=challenge,
            expected_rp_id=host,
            expected_origin=origin,
            require_user_verification=True,
        )
    except Exception:  # Malformed CBOR, base64 and keys each raise errors of their own.
        return None
    if len(verified.credential_id) > 1023 or len(verified.credential_public_key) > 8192:
        return None
    return StoredPasskey(
        id=new_id("psk"),
        name=name,
        host=host,
        credential_id=verified.credential_id,
        public_key=verified.credential_public_key,
        sign_count=verified.sign_count,
        created_at=now(),
    )


def challenge_of(credential: Json) -> bytes | None:
    """The challenge that an answer claims to be for."""
    try:
        client_data = webauthn.base64url_to_bytes(credential["response"]["clientDataJSON"])
        return parse_client_data_json(client_data).challenge
    except Exception:
        return None


def asserted(
    credential: Json, passkeys: Sequence[StoredPasskey], origin: str, host: str, challenge: bytes
) -> tuple[str, int] | None:
    """The id of the passkey that signed the challenge, and its new signature count."""
    try:
        claimed = webauthn.base64url_to_bytes(credential["rawId"])
        passkey = next(each for each in passkeys if each["credential_id"] == claimed)
        verified = webauthn.verify_authentication_response(
            credential=credential,
            expected_challenge=challenge,
            expected_rp_id=host,
            expected_origin=origin,
            credential_public_key=passkey["public_key"],
            credential_current_sign_count=passkey["sign_count"],
            require_user_verification=True,
        )
    except Exception:
        return None
    return passkey["id"], verified.new_sign_count
