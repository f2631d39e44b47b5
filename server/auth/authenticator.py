"""From the text of a key to a caller. Checks the key, its organization, its owner and the address."""

import asyncio
import hmac
from dataclasses import dataclass, replace

from schemas.base import Environment
from schemas.errors import ApiError
from server.auth import key_format
from server.auth.account_records import token_hash
from server.auth.addresses import is_within
from server.auth.caller import Caller
from server.auth.directory import Directory
from server.auth.hashing import IMPORTED, digest_of, hash_key, sha256_hex, split_token_id, verify_keys
from server.auth.key_ends import OldSecret, inactive_error, is_past
from server.auth.lease import CacheLease, lease_clock
from server.auth.records import OPERATOR_ORGANIZATION, KeyRecord, MemberRecord, OrganizationRecord
from server.auth.tokens import CONSOLE_ENDED, TokenRecord, console_hash, is_token
from server.cache import Cache
from server.tasks import Coalescer

_KEYS_CACHED = 150_000
_KEYS_PRELOADED = 20_000
_PRELOADED_TOGETHER = 400
_LONGEST_ID = 128
_INVALID_TOKEN = "The token is not valid. Get a new one."

# In the change log, this stands for every organization that is on any plan.
ANY_PLAN = "plans"


class KeyRefused(ApiError):
    """A refusal of a key that exists, which is counted against that key."""

    def __init__(
        self,
        shown: ApiError,
        key: KeyRecord,
        cause: str,
        caller: Caller | None = None,
        old_secret: OldSecret | None = None,
    ) -> None:
        super().__init__(shown.reason, shown.message)
        self.key = key
        self.cause = cause
        """The true reason, where the organization hides it from clients."""
        self.caller = caller
        """Set when the key itself is good."""
        self.old_secret = old_secret
        """Set when the caller proved that it holds a secret from before a rotation."""


@dataclass(slots=True)
class _Secret:
    """One of a key's secrets: the current one, or the one from before a rotation."""

    key: KeyRecord
    is_previous: bool
    digest: bytes | None = None
    caller: Caller | None = None


@dataclass(slots=True)
class _DroppedSecret:
    """A secret that has been ended. It stands for no caller, and only says which key a refusal is of."""

    key: KeyRecord
    digest: bytes | None = None


class Authenticator:
    """Checks keys, with caches that spare a known key any query and any Argon2 hash."""

    def __init__(self, directory: Directory, lease: CacheLease) -> None:
        self._directory = directory
        self._lease = lease
        self._secrets: Cache[_Secret] = Cache(self._fetch_secrets, capacity=_KEYS_CACHED, weigh=_weight)
        self._dropped: Cache[_DroppedSecret] = Cache(self._fetch_dropped, capacity=10_000, weigh=_weight)
        self._organizations: Cache[OrganizationRecord] = Cache(directory.organizations, capacity=50_000)
        self._members: Cache[MemberRecord] = Cache(directory.members, capacity=100_000)
        self._tokens: Cache[TokenRecord] = Cache(
            directory.tokens, capacity=50_000, weigh=lambda token: 1 + len(token.scopes) // 10
        )
        self._hash_checks = Coalescer(verify_keys, batch=64)
        lease.on_change(self._forget)

    def _forget(self, names: list[str] | None) -> None:
        self._secrets.forget(names)
        self._dropped.forget(names)
        self._members.forget(names)
        self._tokens.forget(names)
        self._organizations.forget(None if names and ANY_PLAN in names else names)

    async def preload(self) -> None:
        """After a start, read keys in bulk before their callers ask for them one by one."""
        lookups = await self._directory.newest_lookups(_KEYS_PRELOADED)
        for start in range(0, len(lookups), _PRELOADED_TOGETHER):
            await asyncio.gather(*map(self._secrets.load, lookups[start : start + _PRELOADED_TOGETHER]))

    def check_cached(self, text: str, organization_id: str | None, address: str | None) -> Caller | None:
        """Do what `check` does from the cache alone, or return None if that is not enough."""
        secret = self._secrets.known.get(key_format.lookup_of(text))
        if secret is None or lease_clock() >= self._lease.trusted_until:
            return None
        caller = secret.caller
        if caller is None or not text.isascii() or secret.digest != digest_of(text):
            return None
        owner_id = secret.key.owner_id
        if caller.organization is not self._organizations.known.get(secret.key.organization_id) or (
            owner_id and (caller.owner is None or caller.owner is not self._members.known.get(owner_id))
        ):
            return None
        return _require_usable(secret.key, caller, organization_id, address)

    async def check(self, text: str, organization_id: str | None, address: str | None) -> Caller:
        """Return the caller that the key or token `text` stands for, or raise ApiError."""
        if is_token(text) and key_format.checksum_matches(text):
            return await self._check_token(token_hash(text), organization_id, address, _INVALID_TOKEN)
        ours = key_format.has_our_shape(text)
        if not (key_format.checksum_matches(text) if ours else _could_be_imported(text, organization_id)):
            raise ApiError("AUTH_INVALID_KEY")
        digest, token_id = digest_of(text), None
        tried: dict[str, str] = {key_format.lookup_of(text): text} if ours else {}
        # Every wait starts the loop again, so that the verdict rests on one trusted view of the cache.
        while True:
            await self._lease.renew()
            lookup = key_format.lookup_of(text)
            if not ours or lookup in self._secrets.unknown:
                if not organization_id or not _could_be_an_id(organization_id):
                    raise await self._refusal_of_unknown(tried)
                claimed = self._organizations.known.get(organization_id)
                if claimed is None and organization_id not in self._organizations.unknown:
                    await self._organizations.load(organization_id)
                    continue
                lookup = key_format.imported_lookup(organization_id, sha256_hex(text))
                if claimed and claimed.has_imported_keys:
                    tried[lookup] = text
                if lookup in self._secrets.unknown and not token_id and (parts := split_token_id(text)):
                    token_id, text = parts
                    digest = digest_of(text)
                    continue
                if claimed is None or not claimed.has_imported_keys or lookup in self._secrets.unknown:
                    raise await self._refusal_of_unknown(tried)

            secret = self._secrets.known.get(lookup)
            if secret is None:
                await self._secrets.load(lookup)
            elif token_id and token_id != secret.key.token_id:
                raise ApiError("AUTH_INVALID_KEY")
            # Before the secret, so that no refusal is counted against a deleted organization's key.
            elif (caller := await self._caller_of(secret)) is None:
                continue
            elif secret.digest is None and await self._verify(secret, text):
                secret.digest = digest
            elif secret.digest is None or not hmac.compare_digest(secret.digest, digest):
                raise KeyRefused(ApiError("AUTH_INVALID_KEY"), secret.key, "AUTH_INVALID_KEY")
            else:
                return _require_usable(secret.key, caller, organization_id, address)

    async def _refusal_of_unknown(self, texts_by_lookup: dict[str, str]) -> ApiError:
        """The refusal of a secret that no key has. If a key had it last, it is counted against that key.

        It may have leaked, so its holder learns no more than a stranger would.
        """
        invalid = ApiError("AUTH_INVALID_KEY")
        # Of the keys that have had one secret, the one that was imported last counts.
        for lookup, text in reversed(texts_by_lookup.items()):
            dropped = await self._dropped.get(lookup)
            if dropped is None or not await self.organization(dropped.key.organization_id):
                continue
            digest, stored = digest_of(text), dropped.key.dropped_hash or ""
            if dropped.digest is None and await self._hash_checks.get((stored, text)):
                dropped.digest = digest
            if dropped.digest and hmac.compare_digest(dropped.digest, digest):
                return KeyRefused(invalid, dropped.key, "AUTH_KEY_EXPIRED", old_secret="ended")
        return invalid

    async def check_operator(self, text: str, address: str | None) -> Caller | None:
        """Do `check` for the operator's routes. Return None for what is not the operator's."""
        if is_token(text) and key_format.checksum_matches(text):
            return await self._check_token(console_hash(text), None, address, CONSOLE_ENDED)
        caller = await self.check(text, None, address) if key_format.is_operator_key(text) else None
        return caller if caller and caller.is_operator else None

    async def _check_token(
        self, hashed: str, organization_id: str | None, address: str | None, if_unknown: str
    ) -> Caller:
        while True:
            await self._lease.renew()
            token = self._tokens.known.get(hashed)
            if hashed in self._tokens.unknown or (token and token.lookup in self._secrets.unknown):
                raise ApiError("AUTH_INVALID_KEY", if_unknown)
            if token is None:
                await self._tokens.load(hashed)
            elif (secret := self._secrets.known.get(token.lookup)) is None:
                await self._secrets.load(token.lookup)
            elif caller := await self._caller_of(secret):
                break
        _require_usable(secret.key, caller := caller.through(token), organization_id, address)
        if ended := token.ended_error(secret.key, caller.owner, caller.role):
            raise ended if caller.organization.reveal_auth_reasons else ApiError("AUTH_INVALID_KEY")
        return caller

    async def check_in_organization(
        self, text: str, organization_id: str | None, address: str | None, environment: str | None
    ) -> Caller:
        """Do `check` for the tenants' routes, where the operator is an admin of the named organization.

        Only the operator chooses an `environment`, and passes a suspension.
        """
        while (caller := await self.check(text, organization_id, address)).is_operator:
            if organization_id is None:
                raise ApiError("ORG_MISSING")
            if not _could_be_an_id(organization_id) or organization_id in self._organizations.unknown:
                raise ApiError("ORG_MISMATCH", "X-Organization-ID names no organization. Check the id.")
            organization = self._organizations.known.get(organization_id)
            if organization is None:
                await self._organizations.load(organization_id)
            else:
                return caller.acting_in(organization, _named_environment(environment))
        return caller

    async def organization(self, organization_id: object) -> OrganizationRecord | None:
        """Return an organization as it now is, or None if there is none. It is never staler than a key."""
        if not (isinstance(organization_id, str) and _could_be_an_id(organization_id)):
            return None
        await self._lease.renew()
        cached = self._organizations.known.get(organization_id)
        return cached or await self._lease.cancel_on_outage(self._organizations.get(organization_id))

    async def _caller_of(self, secret: _Secret) -> Caller | None:
        """Return the caller behind `secret`.

        After a load it returns None, since `secret` may then be stale.
        """
        key = secret.key
        organization = (
            OPERATOR_ORGANIZATION if key.is_operators else self._organizations.known.get(key.organization_id)
        )
        if organization is None:
            if key.organization_id in self._organizations.unknown:
                raise ApiError("AUTH_INVALID_KEY")
            await self._organizations.load(key.organization_id)
            return None
        owner = self._members.known.get(key.owner_id) if key.owner_id else None
        if key.owner_id and owner is None and key.owner_id not in self._members.unknown:
            await self._members.load(key.owner_id)
            return None
        caller = secret.caller
        if caller is None or caller.organization is not organization or caller.owner is not owner:
            secret.caller = Caller.of_key(key, organization, owner, previous=secret.is_previous)
        return secret.caller

    async def _verify(self, secret: _Secret, text: str) -> bool:
        stored = (secret.key.previous_hash if secret.is_previous else secret.key.hash) or ""
        if not await self._hash_checks.get((stored, text)):
            return False
        if stored.startswith(IMPORTED):
            await self._directory.replace_hash(secret.key.id, stored, await hash_key(text))
        return True

    async def _fetch_secrets(self, lookups: list[str]) -> dict[str, _Secret]:
        # An operator key cannot be disabled. One with scopes is stored so, for the releases that know none.
        keys = [
            replace(key, enabled=True) if key.is_operators else key
            for key in await self._directory.keys(lookups)
        ]
        return {lookup: _Secret(key, lookup != key.lookup) for key in keys for lookup in key.lookups}

    async def _fetch_dropped(self, lookups: list[str]) -> dict[str, _DroppedSecret]:
        keys = sorted(await self._directory.keys_that_dropped(lookups), key=lambda key: key.id)
        return {key.dropped_lookup: _DroppedSecret(key) for key in keys if key.dropped_lookup}


def _weight(secret: _Secret | _DroppedSecret) -> int:
    """How much of the cache a secret takes, in units of roughly 2 KiB."""
    key = secret.key
    listed = len(key.scopes) + 4 * len(key.allowed_ips) + 6 * len(key.extra_windows)
    return 1 + (len(key.metadata) + 100 * listed) // 2048


def _named_environment(header: str | None) -> Environment:
    if header not in (None, "live", "test"):
        raise ApiError("INVALID_REQUEST", "X-Environment takes live or test. Send one, or leave it out.")
    return "test" if header == "test" else "live"


def _could_be_an_id(text: str) -> bool:
    return len(text) <= _LONGEST_ID and text.isascii()


def _could_be_imported(text: str, organization_id: str | None) -> bool:
    return bool(organization_id) and key_format.could_be_a_key(text)


def _require_usable(
    key: KeyRecord, caller: Caller, organization_id: str | None, address: str | None
) -> Caller:
    organization = caller.organization
    if dead := inactive_error(key, caller.uses_previous_secret, caller.secret_ends_at):
        shown = dead if organization.reveal_auth_reasons else ApiError("AUTH_INVALID_KEY")
        raise KeyRefused(shown, key, dead.reason, old_secret=old_secret_of(caller))

    if organization_id is None and organization.require_organization_header:
        reason = "ORG_MISSING"
    elif organization_id not in (None, organization.id) and not caller.is_operator:
        reason = "ORG_MISMATCH"
    elif organization.suspended:
        reason = "ORG_SUSPENDED"
    elif key.owner_id and not (caller.owner and caller.owner.active):
        reason = "AUTH_OWNER_INACTIVE"
    elif caller.owner and caller.owner.anonymous:
        reason = "AUTH_ANONYMOUS_MEMBER"
    elif caller.networks and not is_within(address, caller.networks):
        reason = "IP_NOT_ALLOWED"
    else:
        return caller
    raise KeyRefused(ApiError(reason), key, reason, caller, old_secret_of(caller))


def old_secret_of(caller: Caller) -> OldSecret | None:
    if not caller.uses_previous_secret:
        return None
    return "ended" if is_past(caller.secret_ends_at) else "in grace"
