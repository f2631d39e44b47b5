"""Who may issue a sign-in link, and so which of the stored links still work."""

from collections.abc import Sequence

from schemas.errors import ApiError
from schemas.scopes import ALL
from server.auth.account_records import InviteRecord
from server.auth.caller import Caller
from server.auth.records import KEYS, MEMBERS, KeyRecord, MemberRecord, OrganizationRecord
from server.auth.sessions import may_sign_in
from server.store.database import Database, Session


def refusal_to_grant_sign_in(caller: Caller) -> ApiError | None:
    """Return why the caller may not give anyone a dashboard sign-in, or None if it may.

    A session manages keys and has no expiry, addresses or persona, so only as wide a key may give one.
    """
    key = caller.key
    if key is None or caller.is_operator:
        return None
    if not caller.organization.keys_may_manage_keys:
        return ApiError("SESSION_REQUIRED", "This organization gives dashboard access in the dashboard only.")
    if caller.uses_previous_secret:
        return ApiError(
            "CEILING_EXCEEDED", "A session would outlast this secret's grace. Use the key's new secret."
        )
    if not caller.holds(ALL) or key.expires_at or key.allowed_ips or key.persona_id:
        return ApiError(
            "CEILING_EXCEEDED",
            "A dashboard session would be wider than this key. Sign in, or use an admin key with the scope * "
            "and no expiry, allowedIps or persona.",
        )
    return None


async def still_backed(
    database: Database,
    organization: OrganizationRecord,
    links: Sequence[InviteRecord],
    session: Session | None,
) -> list[InviteRecord]:
    """Those of the links whose issuer could still issue them.

    Otherwise an admin or a key that lost its rights could come back through a link that they kept.
    """
    issuers = [link.issuer_id for link in links]
    found = database[KEYS].find({"_id": {"$in": issuers}, "revoked_at": None}, session=session)
    keys = {each["_id"]: KeyRecord.from_document(each) async for each in found}
    people = [*issuers, *(key.owner_id for key in keys.values())]
    found = database[MEMBERS].find({"_id": {"$in": people}}, session=session)
    members = {each["_id"]: MemberRecord.from_document(each) async for each in found}

    def is_backed(link: InviteRecord) -> bool:
        if link.issuer_type == "operator":
            # With no id, it came from the command line.
            return link.issuer_id is None or link.issuer_id in keys
        if link.issuer_type == "session":
            admin = members.get(link.issuer_id)
            return admin is not None and admin.role == "admin" and may_sign_in(admin)
        key = keys.get(link.issuer_id)
        if key is None or not key.enabled or (key.rotated_at or link.created_at) > link.created_at:
            return False
        owner = members.get(key.owner_id)
        if key.owner_id and not (owner and may_sign_in(owner)):
            return False
        return refusal_to_grant_sign_in(Caller.of_key(key, organization, owner, previous=False)) is None

    return [link for link in links if is_backed(link)]
