"""Secrets and signatures, as the Standard Webhooks specification has them."""

import base64
import hmac
import secrets

from server.events.endpoints import WebhookRecord
from server.store.ids import now

_PREFIX = "whsec_"


def new_secret() -> str:
    return _PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()


def is_rotating(endpoint: WebhookRecord) -> bool:
    return endpoint.previous_secret_expires_at is not None and now() < endpoint.previous_secret_expires_at


def signed_headers(endpoint: WebhookRecord, event_id: str, body: bytes) -> dict[str, str]:
    """The headers of one attempt. During a rotation there is a signature by each secret."""
    timestamp = str(int(now().timestamp()))
    content = f"{event_id}.{timestamp}.".encode() + body
    in_use = filter(None, [endpoint.secret, endpoint.previous_secret if is_rotating(endpoint) else None])
    signatures = " ".join(_sign(secret, content) for secret in in_use)
    return {"webhook-id": event_id, "webhook-timestamp": timestamp, "webhook-signature": signatures}


def _sign(secret: str, content: bytes) -> str:
    key = base64.b64decode(secret.removeprefix(_PREFIX))
    return "v1," + base64.b64encode(hmac.digest(key, content, "sha256")).decode()
