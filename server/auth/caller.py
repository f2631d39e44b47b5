"""Who is calling, with the rights that are in force now."""

from dataclasses import dataclass

from schemas.base import Environment, Role
from schemas.errors import ApiError
from schemas.keys import Identity
from schemas.scopes import ALL, BUILT_IN_SCOPES, LIVE_ONLY_SCOPES, lower_role, role_may_hold
from server.auth.account_records import SessionRecord
from server.auth.addresses import Network, parse_networks
from server.auth.limits import windows_of
from server.auth.records import KeyRecord, MemberRecord, OrganizationRecord
from server.ratelimit.windows import Window

# Below admin, a session has the limits of a new key, so that signing in is no way around them.
_SESSION_WINDOWS = windows_of(
    KeyRecord(id="", organization_id="", name="", role="member", environment="live", scopes=[])
)


@dataclass(slots=True, frozen=True)
class Caller:
    """A key or a signed-in member, with the role, scopes and limits that are in force now."""

    organization: OrganizationRecord
    owner: MemberRecord | None
    key: KeyRecord | None
    """None for a member who is signed in to the dashboard."""
    role: Role
    environment: Environment
    granted: list[str]
    """The scopes as stored. `holds` and `scopes` cut them down to the role."""
    networks: tuple[Network, ...] = ()
    windows: tuple[Window, ...] = ()
    uses_previous_secret: bool = False
    session: SessionRecord | None = None

    @classmethod
    def of_key(
        cls, key: KeyRecord, organization: OrganizationRecord, owner: MemberRecord | None, *, previous: bool
    ) -> "Caller":
        return cls(
            organization=organization,
            owner=owner,
            key=key,
            role=lower_role(key.role, owner.role) if owner else key.role,
            environment=key.environment,
            granted=key.scopes,
            networks=parse_networks(key.allowed_ips),
            windows=windows_of(key),
            uses_previous_secret=previous,
        )

    @classmethod
    def of_session(
        cls, session: SessionRecord, organization: OrganizationRecord, member: MemberRecord
    ) -> "Caller":
        """Return the caller for a signed-in member.

        Only an admin's session holds the operator's own scopes: nobody has granted them to the rest.
        """
        is_admin = member.role == "admin"
        return cls(
            organization=organization,
            owner=member,
            key=None,
            role=member.role,
            environment="live",
            granted=[ALL] if is_admin else list(BUILT_IN_SCOPES[member.role]),
            windows=() if is_admin else _SESSION_WINDOWS,
            session=session,
        )

    @property
    def key_id(self) -> str | None:
        return self.key.id if self.key else None

    @property
    def owner_id(self) -> str | None:
        return self.owner.id if self.owner else None

    @property
    def persona_id(self) -> str | None:
        return self.key.persona_id if self.key else None

    @property
    def scopes(self) -> list[str]:
        if self.role == "admin":
            return self.granted
        if ALL in self.granted:
            return list(BUILT_IN_SCOPES[self.role])
        return [scope for scope in self.granted if role_may_hold(self.role, scope)]

    def identity(self) -> Identity:
        return Identity(
            organization_id=self.organization.id,
            key_id=self.key_id,
            owner_id=self.owner_id,
            role=self.role,
            scopes=self.scopes,
            environment=self.environment,
        )

    def holds(self, scope: str) -> bool:
        return (scope in self.granted or ALL in self.granted) and role_may_hold(self.role, scope)

    def require_scope(self, scope: str) -> None:
        if not self.holds(scope):
            advice = "Use a key that holds it" if self.key else "Your role lacks it, so ask an admin"
            raise ApiError("SCOPE_MISSING", f"This call needs the scope {scope}. {advice}.")
        if self.environment == "test" and scope in LIVE_ONLY_SCOPES:
            raise ApiError("SCOPE_MISSING", f"A test key cannot use the scope {scope}. Use a live key.")
