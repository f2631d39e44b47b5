"""The limits of stored keys, members and organizations, as allowances to count in."""

from collections.abc import Iterable
from functools import lru_cache

from server.auth.records import KeyRecord, MemberRecord, OrganizationRecord, StoredQuota, StoredWindow
from server.ratelimit.spending import Allowance
from server.ratelimit.windows import UNLIMITED, Balance, CalendarWindow, Credits, Window

# Keys mostly have the same few limits, and share one object for each.
_window = lru_cache(maxsize=4096)(Window)
_calendar_window = lru_cache(maxsize=4096)(CalendarWindow)
_balance = lru_cache(maxsize=4096)(Balance)


def windows_of(key: KeyRecord) -> tuple[Window, ...]:
    strategy = key.rate_limit_strategy
    windows = _windows(key.extra_windows, strategy, key.quota, durable=False)
    if key.rate_limit_enabled:
        windows.append(_window(key.rate_limit_max, key.rate_limit_time_window // 1000, strategy, None))
    return _distinct(windows)


def key_allowance(key: KeyRecord) -> Allowance:
    # Raising the epoch names a new ledger, which is how a key's limits are refilled.
    return Allowance(f"{key.id}/{key.limits_epoch}", windows_of(key), "key", key.organization_id)


def owner_allowance(member: MemberRecord) -> Allowance:
    limits = member.limits
    windows = _windows(limits["windows"], "fixed-window", limits["quota"], durable=True) if limits else []
    return Allowance(member.id, _distinct(windows), "owner", member.organization_id)


def organization_allowance(organization: OrganizationRecord) -> Allowance:
    """The plan's limits. Its ledger has the organization's name, so that no change of plan refills it."""
    windows: list[Window] = []
    if limits := organization.limits:
        stored = limits.model_dump(include={"windows", "quota"})
        windows = _windows(stored["windows"], "fixed-window", stored["quota"], durable=True)
        if quota := limits.quota:
            # Counted and never refusing, so that a plan with another period finds the count so far.
            windows += [
                _calendar_window(UNLIMITED, each, quota.applies_to, True) for each in ("day", "month")
            ]
        if limits.prepaid:
            windows.append(Credits(organization.credits_granted, organization.credits_after_grant))
    return Allowance(organization.id, _distinct(windows), "organization", organization.id)


def credits_allowance(organization: OrganizationRecord) -> Allowance:
    """The credits alone, whether or not the plan spends them."""
    return Allowance(
        organization.id, [Credits(organization.credits_granted)], "organization", organization.id
    )


def _windows(
    windows: Iterable[StoredWindow], strategy: str, quota: StoredQuota | None, *, durable: bool
) -> list[Window]:
    made = [
        _window(each["max"], each["time_window"] // 1000, strategy, each["applies_to"]) for each in windows
    ]
    if quota and quota["period"] == "lifetime":
        made.append(_balance(quota["max"], quota["applies_to"]))
    elif quota:
        made.append(_calendar_window(quota["max"], quota["period"], quota["applies_to"], durable))
    return made


def _distinct(windows: list[Window]) -> tuple[Window, ...]:
    # Two windows of one name share a counter; the lower max comes last and wins.
    by_name = {window.name: window for window in sorted(windows, key=lambda window: -window.amount)}
    return tuple(by_name.values())
