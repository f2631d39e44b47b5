"""Holding an organization to its plan's cap on stored bytes."""

from collections.abc import Callable

from schemas.errors import ApiError
from server.auth.records import OrganizationRecord
from server.rpc.runtime import Runtime


def is_at_cap(organization: OrganizationRecord, stored_bytes: int) -> bool:
    most = organization.limits.max_stored_bytes if organization.limits else None
    return most is not None and stored_bytes >= most


def require_under_cap(runtime: Runtime, organization: OrganizationRecord) -> None:
    """Refuse growth at the cap. The cached size may be old, but it is on the right side of the cap."""
    if organization.limits and is_at_cap(organization, organization.stored_bytes):
        # So no refusal lasts because a deletion went unnoticed, as one by an older release does.
        runtime.sizes.note(organization.id)
        most = organization.limits.max_stored_bytes
        raise ApiError(
            "STORAGE_LIMIT_REACHED",
            f"This organization stores all of the {most:,} bytes that its plan allows. Reading and deleting "
            "still work. Delete something and allow a moment for it to count, or ask for a larger plan.",
            limit=most,
        )


class StorageCap:
    """The cap as an app's storage meets it: at each write, since only a write shows whether it grows."""

    def __init__(
        self, runtime: Runtime, organization_id: str, on_write: Callable[[], None], *, is_exempt: bool
    ) -> None:
        self._runtime = runtime
        self._organization_id = organization_id
        self._on_write = on_write
        self._is_exempt = is_exempt

    async def require_room(self, grows: Callable[[], bool] = lambda: True) -> None:
        if self._is_exempt:
            return
        # Looked up each time, since a job or a stream outlasts the size that it began with.
        organization = await self._runtime.authenticator.organization(self._organization_id)
        if organization and is_at_cap(organization, organization.stored_bytes) and grows():
            require_under_cap(self._runtime, organization)

    def note_write(self) -> None:
        self._runtime.sizes.note(self._organization_id)
        self._on_write()
