"""A WebAuthn authenticator in software, so that a stored passkey can be used without a browser."""

import hashlib
import json

import cbor2
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from webauthn.helpers import bytes_to_base64url

# Passkeys need a host name.
AT_LOCALHOST = {"Host": "localhost"}

_PRESENT_AND_VERIFIED = 0x05
_HAS_CREDENTIAL = 0x40


class Passkey:
    def __init__(self, secret):
        self._key = Ed25519PrivateKey.from_private_bytes(bytes.fromhex(secret))
        self._public = self._key.public_key().public_bytes_raw()
        self._id = hashlib.sha256(self._public).digest()[:16]

    def register(self, options):
        """The answer to `session.beginPasskey`."""
        cose_key = cbor2.dumps({1: 1, 3: -8, -1: 6, -2: self._public})
        credential = bytes(16) + len(self._id).to_bytes(2) + self._id + cose_key
        data = _authenticator_data(_PRESENT_AND_VERIFIED | _HAS_CREDENTIAL) + credential
        return self._answer(
            clientDataJSON=_client_data("webauthn.create", options),
            attestationObject=cbor2.dumps({"fmt": "none", "attStmt": {}, "authData": data}),
        )

    def prove(self, options):
        """The answer to `session.challengePasskey`."""
        client, data = _client_data("webauthn.get", options), _authenticator_data(_PRESENT_AND_VERIFIED)
        signature = self._key.sign(data + hashlib.sha256(client).digest())
        return self._answer(clientDataJSON=client, authenticatorData=data, signature=signature)

    def _answer(self, **parts):
        name = bytes_to_base64url(self._id)
        response = {part: bytes_to_base64url(value) for part, value in parts.items()}
        return {"id": name, "rawId": name, "type": "public-key", "response": response}


def _client_data(kind, options):
    return json.dumps(
        {"type": kind, "challenge": options["challenge"], "origin": "http://localhost"}
    ).encode()


def _authenticator_data(flags):
    return hashlib.sha256(b"localhost").digest() + bytes([flags]) + bytes(4)
