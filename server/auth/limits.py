"""The limits of stored keys, members and organizations, as allowances to count in."""

from collections.abc import Iterable
from functools import lru_cache

from server.auth.records import KeyRecord, MemberRecord, OrganizationRecord, StoredQuota, StoredWindow
from server.auth.tokens import TokenRecord
from server.ratelimit.periods import CALENDAR, Anchor, anchor_of
from server.ratelimit.spending import Allowance, Overage
from server.ratelimit.status import Holder
from server.ratelimit.windows import UNLIMITED, Balance, CalendarWindow, Credits, TokenBudget, Window

# Keys mostly have the same few limits, and share one object for each.
_window = lru_cache(maxsize=4096)(Window)
_calendar_window = lru_cache(maxsize=4096)(CalendarWindow)
_balance = lru_cache(maxsize=4096)(Balance)


def windows_of(key: KeyRecord) -> tuple[Window, ...]:
    strategy = key.rate_limit_strategy
    windows = _windows(key.extra_windows, strategy, key.quota)
    if key.rate_limit_enabled:
        windows.append(_window(key.rate_limit_max, key.rate_limit_time_window // 1000, strategy, None))
    return _distinct(windows)


def key_allowance(key: KeyRecord) -> Allowance:
    # Raising the epoch names a new ledger, which is how a key's limits are refilled.
    ledger_id = f"{key.id}/{key.limits_epoch}"
    is_durable = key.quota is not None and key.quota["period"] == "lifetime"
    return Allowance(ledger_id, windows_of(key), "key", key.organization_id, is_durable)


def token_allowance(token: TokenRecord) -> Allowance | None:
    if token.max_units is None:
        return None
    return Allowance(f"token/{token.id}", [TokenBudget(token.max_units)], "token", token.organization_id)


def owner_allowance(member: MemberRecord) -> Allowance:
    limits = member.limits
    windows = _windows(limits["windows"], "fixed-window", limits["quota"]) if limits else []
    return _shared(member.id, windows, "owner", member.organization_id)


def organization_allowance(organization: OrganizationRecord) -> Allowance:
    """Return the plan's limits. The ledger is named by the organization, so a new plan does not refill it."""
    limits, name = organization.limits, organization.id
    if limits is None:
        return _shared(name, [], "organization", name)
    stored, anchor = limits.model_dump(include={"windows", "quota"}), anchor_of(organization.billing_anchor)
    windows = _windows(stored["windows"], "fixed-window", stored["quota"], anchor)
    if epoch := organization.limits_epoch:
        windows = [window.in_epoch(epoch) for window in windows]
    credits, overage = Credits(organization.credits_granted, organization.credits_after_grant), None
    if quota := limits.quota:
        if quota.overage != "refuse":
            overage = Overage(windows.pop(), credits if quota.overage == "credits" else None)
            windows.append(overage.quota.without_limit())
        # These count but never refuse, so that a later plan with another period finds the count so far.
        for period in ("day", "month"):
            counter = _calendar_window(UNLIMITED, period, quota.applies_to, anchor)
            windows.append(counter.in_epoch(epoch) if epoch else counter)
    if limits.prepaid:
        windows.append(credits)
    return _shared(name, windows, "organization", name)._replace(overage=overage)


def credits_allowance(organization: OrganizationRecord) -> Allowance:
    """Return an allowance of only the credits, whether or not the plan spends them."""
    return _shared(organization.id, [Credits(organization.credits_granted)], "organization", organization.id)


def _shared(ledger_id: str, windows: list[Window], holder: Holder, organization_id: str) -> Allowance:
    """Limits that several keys share. Money depends on their quotas, so those are all durable."""
    has_quota = any(window.is_quota for window in windows)
    return Allowance(ledger_id, _distinct(windows), holder, organization_id, is_durable=has_quota)


def _windows(
    windows: Iterable[StoredWindow], strategy: str, quota: StoredQuota | None, anchor: Anchor = CALENDAR
) -> list[Window]:
    """Return the windows, and then the quota."""
    made = [
        _window(each["max"], each["time_window"] // 1000, strategy, each["applies_to"]) for each in windows
    ]
    if quota and quota["period"] == "lifetime":
        made.append(_balance(quota["max"], quota["applies_to"]))
    elif quota:
        made.append(_calendar_window(quota["max"], quota["period"], quota["applies_to"], anchor))
    return made


def _distinct(windows: list[Window]) -> tuple[Window, ...]:
    # Two windows of one name share a counter; the lower max comes last and wins.
    by_name = {window.name: window for window in sorted(windows, key=lambda window: -window.amount)}
    return tuple(by_name.values())
