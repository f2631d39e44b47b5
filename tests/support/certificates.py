"""A certificate authority for a test, and the files that stores and their clients need."""

from datetime import UTC, datetime
from types import SimpleNamespace

import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization


def _without_key_usage(authority):
    """The authority's certificate as `openssl req -x509` makes it, which strict checks refuse."""
    full = x509.load_pem_x509_certificate(authority.cert_pem.bytes())
    builder = x509.CertificateBuilder(
        full.issuer,
        full.subject,
        full.public_key(),
        full.serial_number,
        full.not_valid_before_utc,
        full.not_valid_after_utc,
        [each for each in full.extensions if not isinstance(each.value, x509.KeyUsage)],
    )
    key = serialization.load_pem_private_key(authority.private_key_pem.bytes(), None)
    return builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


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
        self.plain_authority = save("plain-authority", _without_key_usage(authority))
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
