"""An app's model keeps the name that it had before a built-in one of that name existed."""

from tenantrpc.loader.registry import load_api

APP = """
from enum import Enum
from pydantic import BaseModel
from tenantrpc import Context, Router

class Attempt(BaseModel):
    note: str

class Sending(BaseModel):
    attempts: list[Attempt]

class EventType(Enum):
    SENT = "sent"

class Member(BaseModel):
    nickname: str

class Delivery(BaseModel):
    last: EventType
    courier: Member

class DeliveryPage(BaseModel):
    deliveries: list[Delivery]

parcels = Router("parcels")

@parcels.mutation("send", scope=None)
async def send(ctx: Context, params: Sending) -> DeliveryPage: ...
"""


def test_only_the_first_releases_models_keep_their_names_against_an_apps(tmp_path):
    (tmp_path / "parcels.py").write_text(APP)
    api = load_api(str(tmp_path / "parcels.py"))
    for schemas in (api.document["components"]["schemas"], api.schemas.definitions):
        assert schemas["EventType"]["enum"] == ["sent"]
        for name, field in [
            ("Attempt", "note"),
            ("Delivery", "courier"),
            ("DeliveryPage", "deliveries"),
            ("ParcelsMember", "nickname"),
            ("Member", "email"),
            ("WebhooksDelivery", "webhookId"),
            ("WebhooksDeliveryPage", "items"),
        ]:
            assert field in schemas[name]["properties"]
