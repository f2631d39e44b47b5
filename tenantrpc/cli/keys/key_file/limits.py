"""Other systems' limits and credits as settings. Where none fits exactly, the tighter one is chosen."""

from datetime import UTC, datetime
from typing import Any

from schemas.key_settings import MAX_CALLS
from tenantrpc.cli.keys.key_file import cells
from tenantrpc.cli.keys.key_file.draft import Draft

_LONGEST_WINDOW = 366 * 86_400_000
_PERIODS = {"daily": "day", "monthly": "month"}


def refill_interval(cell: Any) -> int | str:
    """Read Better Auth's milliseconds, or Unkey's `daily` or `monthly` as a quota's period."""
    return _PERIODS.get(str(cell).lower()) or cells.milliseconds(cell)


def carry_rate_limit(draft: Draft) -> None:
    """Make a recognized system's rate limit the main window."""
    key = draft.key
    refill, interval = key.pop("bucketRefill", None), key.pop("bucketInterval", None)
    if interval is not None and "rateLimitMax" in key and "rateLimitTimeWindow" not in key:
        # The time in which the empty bucket fills: the same burst, and the same rate in the long run.
        key["rateLimitTimeWindow"] = -(-interval * key["rateLimitMax"] // (refill or 1))
        draft.note("changed", "Its token bucket became a window with the same burst and rate.")
    if key.get("rateLimitMax", 1) < 1:
        del key["rateLimitMax"]
        if key.get("rateLimitEnabled", True):
            draft.disable("Its limit allows no calls")
    if "rateLimitTimeWindow" in key:
        key["rateLimitTimeWindow"] = _window(draft, key["rateLimitTimeWindow"])
    if "rateLimitMax" in key and key.get("rateLimitEnabled", True):
        key["rateLimitMax"] = min(key["rateLimitMax"], MAX_CALLS)
        draft.note("carried", "Its rate limit, counted from zero.")


def _window(draft: Draft, milliseconds: int) -> int:
    if milliseconds > _LONGEST_WINDOW:
        draft.unenforced["rateLimitTimeWindow"] = milliseconds
        draft.note("changed", "Its window was cut to 366 days, the longest here, which is looser.")
        return _LONGEST_WINDOW
    whole = max(-(-milliseconds // 1000), 1) * 1000
    if whole != milliseconds:
        draft.note("changed", "Its window was rounded up to whole seconds.")
    return whole


def carry_credits(draft: Draft) -> None:
    """Make the remaining calls a lifetime quota, or the room left in a limit that refills."""
    key = draft.key
    amount, interval, day, refilled_at = (
        key.pop(fact, None) for fact in ("refillAmount", "refillInterval", "refillDay", "lastRefillAt")
    )
    # Both Better Auth and Unkey count nothing where this is null, whatever the refill.
    if "remaining" not in key:
        return
    left = key["remaining"] = min(max(key["remaining"], 0), MAX_CALLS)
    if amount and (not interval or (isinstance(interval, int) and interval > _LONGEST_WINDOW)):
        draft.note("dropped", "Its refill, which has no interval or one of over 366 days.")
        interval = None
    if amount and interval:
        _carry_refill(draft, min(amount, MAX_CALLS), interval, day, refilled_at)
    elif key.get("quota"):
        draft.note("carried", "Its remaining calls, as the room left in its quota.")
    else:
        # A spent key gets a quota too, so that enabling it gives no calls away.
        key["quota"] = {"max": max(left, 1), "period": "lifetime"}
        if left:
            del key["remaining"]
            draft.note("carried", "Its remaining calls, as a lifetime quota.")
        else:
            draft.disable("It has no calls remaining")


def _carry_refill(
    draft: Draft, amount: int, interval: int | str, day: int | None, refilled_at: datetime | None
) -> None:
    key = draft.key
    if isinstance(interval, str) and not key.get("quota"):
        key["quota"] = {"max": amount, "period": interval}
        draft.note("carried", f"Its refill, as a quota for each {interval} that starts with what remained.")
        if interval == "month" and day not in (None, 1):
            draft.note("changed", "Its refill moves to the 1st of the month, so the next may come early.")
    else:
        length = interval if isinstance(interval, int) else (1 if interval == "day" else 31) * 86_400_000
        # Better Auth refills at a key's next use, so the table can show 0 for a key that has calls.
        if refilled_at and (datetime.now(UTC) - refilled_at).total_seconds() * 1000 > length:
            key["remaining"] = amount
        if isinstance(windows := key.get("extraWindows") or [], list):
            key["extraWindows"] = [*windows, {"max": amount, "timeWindow": _window(draft, length)}]
        draft.note("carried", "Its refill, as an extra window that starts now with what remained.")
    if key["remaining"] > amount:
        draft.note("changed", "It had more calls remaining than one refill gives, and loses the rest.")
    elif key["remaining"] == 0:
        draft.note("disabled", "It has no calls remaining until its next refill.")
