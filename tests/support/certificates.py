"""A certificate authority for a test, and the files that stores and their clients need."""

from datetime import UTC, datetime
from types import SimpleNamespace

import trustme
from cryptography.hazmat.primitives import serialization


class Certificates:
    """Each attribute is a PEM file. `server` and `client` hold a key and its certificate."""

    def __init__(self, folder):
        def save(name, *contents):
            (folder / name).write_bytes(b"".join(contents))
            return folder / name

        def issue(name, issuer, **options):
            made = issuer.issue_cert("127.0.0.1", organization_name=name, **options)
            return save(name, made.private_key_and_cert_chain_pem.bytes())

        authority, other = trustme.CA(), trustme.CA()
        self.authority = save("authority", authority.cert_pem.bytes())
        self.other_authority = save("other-authority", other.cert_pem.bytes())
        self.server = issue("server", authority)
        self.client = issue("client", authority)
        self.stranger = issue("stranger", other)
        self.expired = issue("expired", authority, not_after=datetime(2020, 1, 1, tzinfo=UTC))
        self.garbage = save("garbage", b"not a certificate")
        made = authority.issue_cert("127.0.0.1")
        certificate = made.cert_chain_pems[0].bytes()
        self.mismatched = save("mismatched", other.private_key_pem.bytes(), certificate)
        locked = serialization.load_pem_private_key(made.private_key_pem.bytes(), None).private_bytes(
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.BestAvailableEncryption(b"hunter2"),
        )
        self.encrypted = save("encrypted", locked, certificate)

    def but(self, **files):
        return SimpleNamespace(**vars(self) | files)
