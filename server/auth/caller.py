"""Who is calling, with the rights that are in force now."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import NamedTuple

from schemas.base import Environment, Role
from schemas.errors import ApiError
from schemas.keys import Identity
from schemas.operator_scopes import covers
from schemas.scopes import (
    ALL,
    BUILT_IN_SCOPES,
    LIVE_ONLY_SCOPES,
    ROLE_RANK,
    is_app_scope,
    lower_role,
    role_may_hold,
    token_may_hold,
)
from server.auth.account_records import SessionRecord
from server.auth.addresses import Network, parse_networks
from server.auth.key_ends import secret_ends_at
from server.auth.limits import (
    key_allowance,
    organization_allowance,
    owner_allowance,
    token_allowance,
    windows_of,
)
from server.auth.records import OPERATOR_ID, KeyRecord, MemberRecord, OrganizationRecord
from server.auth.tokens import TokenRecord
from server.ratelimit.spending import Allowance
from server.ratelimit.windows import Window

# Below admin, a session has the limits of a new key, so that signing in is no way around them.
_SESSION_WINDOWS = windows_of(
    KeyRecord(id="", organization_id="", name="", role="member", environment="live", scopes=[])
)


class Rights(NamedTuple):
    """What a caller could see and do at one moment, in plain values that can be stored."""

    organization_id: str
    owner_id: str | None
    persona_id: str | None
    role: Role
    scopes: list[str]


@dataclass(slots=True, frozen=True)
class Caller:
    """A key or a signed-in member, with the role, scopes and limits that are in force now."""

    organization: OrganizationRecord
    owner: MemberRecord | None
    key: KeyRecord | None
    """None for a member who is signed in to the dashboard, and for a job."""
    role: Role
    environment: Environment
    granted: list[str]
    """The scopes as stored. `holds` cuts them down to the role, and `may_use` to the plan as well."""
    own: Allowance
    """The limits of the key, or of the member's sessions."""
    shared: tuple[Allowance, ...] = ()
    """The owner's limits, if any, and then the organization's. Empty if neither has any."""
    networks: tuple[Network, ...] = ()
    uses_previous_secret: bool = False
    secret_ends_at: datetime | None = None
    """When the secret in use stops working."""
    session: SessionRecord | None = None
    token: TokenRecord | None = None
    """Set when a token stands in for the key."""
    is_operator: bool = False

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
            own=key_allowance(key),
            shared=_shared_allowances(organization, owner),
            networks=parse_networks(key.allowed_ips),
            uses_previous_secret=previous,
            secret_ends_at=secret_ends_at(key, organization, previous),
            is_operator=key.is_operators,
        )

    @classmethod
    def of_session(
        cls,
        session: SessionRecord,
        organization: OrganizationRecord,
        member: MemberRecord,
        member_scopes: Sequence[str],
    ) -> "Caller":
        """Return the caller for a signed-in member.

        An admin holds all of the app's scopes, and anyone else those in the app's `member_scopes`.
        """
        role = lower_role(member.role, session.portal["role"]) if session.portal else member.role
        is_admin = role == "admin"
        windows = () if is_admin else _SESSION_WINDOWS
        return cls(
            organization=organization,
            owner=member,
            key=None,
            role=role,
            environment="live",
            granted=[ALL] if is_admin else [*BUILT_IN_SCOPES[role], *member_scopes],
            own=Allowance(f"sessions/{member.id}", windows, "owner", organization.id),
            shared=_shared_allowances(organization, member),
            session=session,
        )

    @classmethod
    def keyless(cls, organization: OrganizationRecord, environment: Environment) -> "Caller":
        """Return the caller for an app's code that acts for the organization itself, as a job does."""
        return cls(
            organization=organization,
            owner=None,
            key=None,
            role="admin",
            environment=environment,
            granted=[ALL],
            own=Allowance(organization.id, ()),
            shared=_shared_allowances(organization, None),
        )

    def acting_in(self, organization: OrganizationRecord, environment: Environment) -> "Caller":
        """The operator as an admin of `organization`, with none of its limits.

        The operator's address ranges are left behind, so that the keys that it makes do not inherit them.
        Its own scopes stay on the key, and say whether it may read or write here.
        """
        assert self.is_operator and self.key is not None
        key = replace(self.key, allowed_ips=[])
        return replace(
            self, organization=organization, environment=environment, key=key, granted=[ALL], networks=()
        )

    def through(self, token: TokenRecord) -> "Caller":
        """This key's caller, cut down to one of its tokens."""
        return replace(self, token=token, granted=[scope for scope in token.scopes if self.holds(scope)])

    @property
    def is_at_operators_route(self) -> bool:
        """Whether it is the operator, and not acting in an organization."""
        return self.organization.id == OPERATOR_ID

    @property
    def subject(self) -> str | None:
        return self.token.subject if self.token else None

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
    def windows(self) -> Collection[Window]:
        return self.own.windows

    def allowances(self, targets: Collection[str | None] | None, *, metered: bool) -> list[Allowance]:
        """Return the allowances to charge: the windows whose `appliesTo` is in `targets`, or all for None.

        A call that is not metered is charged only to the caller's own limits. The list is empty if none
        applies.
        """
        own = self.own if targets is None else self.own.applying_to(targets)
        charged = [own] if own.windows else []
        if self.token and (budget := token_allowance(self.token)):
            # The key's ledger is its root if there is no other, so it comes even with no windows.
            charged = [budget, own]
        counted = targets if metered else ()
        for allowance in self.shared:
            shared = allowance if counted is None else allowance.applying_to(counted)
            if shared.windows or (charged and shared.holder == "organization"):
                charged.append(shared)
        return charged

    @property
    def scopes(self) -> list[str]:
        """The scopes that the caller can use. `*` is spelled out where the role or the plan bounds it."""
        on_plan = self._scopes_on_plan
        if ALL in self.granted and self.role != "admin":
            return list(BUILT_IN_SCOPES[self.role])
        if on_plan is None:
            return [scope for scope in self.granted if role_may_hold(self.role, scope)]
        if ALL in self.granted:
            return [*BUILT_IN_SCOPES["admin"], *on_plan]
        return [scope for scope in self.granted if self.may_use(scope)]

    @property
    def _scopes_on_plan(self) -> list[str] | None:
        limits = self.organization.limits
        return limits.scopes if limits and not self.is_operator else None

    @property
    def rights(self) -> Rights:
        on_plan = self._scopes_on_plan
        scopes = [scope for scope in (*self.scopes, *(on_plan or ())) if self.may_use(scope)]
        # Here `*` stands for all of the app's scopes, which any role may hold.
        everything = [ALL] if ALL in self.granted and on_plan is None else []
        return Rights(self.organization.id, self.owner_id, self.persona_id, self.role, scopes + everything)

    def is_narrower_than(self, earlier: Rights) -> bool:
        """Whether it has lost a right, and so may not get what was prepared for the `earlier` caller."""
        now = self.rights
        return (
            (now.organization_id, now.owner_id) != (earlier.organization_id, earlier.owner_id)
            or now.persona_id not in (None, earlier.persona_id)
            or ROLE_RANK[now.role] < ROLE_RANK[earlier.role]
            or not all(scope in now.scopes or self.may_use(scope) for scope in earlier.scopes)
        )

    def identity(self) -> Identity:
        return Identity(
            organization_id=self.organization.id,
            key_id=self.key_id,
            owner_id=self.owner_id,
            role=self.role,
            scopes=self.scopes,
            environment=self.environment,
            subject=self.subject,
        )

    def holds(self, scope: str) -> bool:
        """Whether the caller has the scope, whatever its plan.

        A plan must not make a key impossible to manage.
        """
        return (scope in self.granted or ALL in self.granted) and role_may_hold(self.role, scope)

    def may_use(self, scope: str) -> bool:
        on_plan = self._scopes_on_plan
        in_plan = on_plan is None or scope in on_plan or not (scope == ALL or is_app_scope(scope))
        return in_plan and self.holds(scope)

    def require_scope(self, scope: str) -> None:
        if not self.may_use(scope):
            advice = "Use a key that holds it" if self.key else "Your role lacks it, so ask an admin"
            if self.token:
                advice = "Use a token that holds it" if token_may_hold(scope) else "No token can hold it"
            if self.holds(scope):
                advice = "The organization's plan does not include it"
            raise ApiError("SCOPE_MISSING", f"This call needs the scope {scope}. {advice}.")
        if self.environment == "test" and scope in LIVE_ONLY_SCOPES:
            if self.is_operator:
                raise ApiError("SCOPE_MISSING", f"{scope} has no test data. Leave X-Environment out.")
            raise ApiError("SCOPE_MISSING", f"A test key cannot use the scope {scope}. Use a live key.")

    def has_operator_scope(self, scope: str) -> bool:
        return self.is_operator and self.key is not None and covers(self.key.scopes, scope)

    def require_operator_scope(self, scope: str) -> None:
        if not self.has_operator_scope(scope):
            message = f"This call needs the scope {scope}. Use an operator key that holds it."
            raise ApiError("SCOPE_MISSING", message)


def _shared_allowances(organization: OrganizationRecord, owner: MemberRecord | None) -> tuple[Allowance, ...]:
    if owner and owner.limits:
        return owner_allowance(owner), organization_allowance(organization)
    return (organization_allowance(organization),) if organization.limits else ()
