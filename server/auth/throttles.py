"""Limits on what people do: guessing at passwords and codes, and minting keys."""

import hashlib
import ipaddress
from typing import NamedTuple

from schemas.errors import ApiError
from server.ratelimit.limiter import Limiter
from server.ratelimit.spending import Allowance
from server.ratelimit.status import RateLimitStatus
from server.ratelimit.windows import Attempts


def too_many(what: str, status: RateLimitStatus) -> ApiError:
    details = status.details()
    wait = details["retryAfterSeconds"]
    pause = f"{wait} s" if wait < 120 else f"{-(-wait // 60)} minutes"
    return ApiError("RATE_LIMIT_EXCEEDED", f"Too many {what}. Try again in {pause}.", **details)


class Throttle(NamedTuple):
    name: str
    what: str
    amount: int
    seconds: int

    async def spend(self, limiter: Limiter, *subject: str) -> None:
        status = await limiter.spend([self._allowance(subject)], 1)
        if not status.allowed:
            raise too_many(self.what, status)

    async def give_back(self, limiter: Limiter, *subject: str) -> None:
        """Undo `spend` for an attempt that proved right.

        To count only after a failure would let any number of guesses through at once.
        """
        await limiter.refund([self._allowance(subject)], 1)

    def _allowance(self, subject: tuple[str, ...]) -> Allowance:
        # Hashed, because people type passwords into the email field.
        digest = hashlib.sha256("\n".join(subject).encode()).hexdigest()[:32]
        return Allowance(f"{self.name}/{digest}", [Attempts(self.amount, self.seconds)])


# These two are never given back, since even a right attempt costs a hash and an audit event.
ANY_SIGN_IN_BY_ADDRESS = Throttle("any-sign-in-address", "sign-ins from your address", 600, 300)
RIGHT_PASSWORDS = Throttle("right-passwords", "sign-ins", 60, 300)
SIGN_IN_BY_ADDRESS = Throttle("sign-in-address", "sign-in attempts", 60, 300)
# One address cannot use up an email's attempts, and so cannot lock its owner out.
SIGN_IN_BY_BOTH = Throttle("sign-in-both", "sign-in attempts", 10, 900)
SIGN_IN_BY_EMAIL = Throttle("sign-in-email", "sign-in attempts", 100, 3600)
SWITCHES = Throttle("switches", "switches between organizations", 60, 300)
STEP_UP = Throttle("step-up", "attempts to confirm", 10, 900)
WRONG_CODES = Throttle("wrong-codes", "wrong codes from the authenticator app", 20, 86_400)
NEW_SECRETS_BY_ACCOUNT = Throttle("mint-account", "new keys", 30, 600)
NEW_SECRETS_BY_ADDRESS = Throttle("mint-address", "new keys from your address", 60, 600)


def network_of(address: str | None) -> str:
    """Return what to throttle an address by: itself, or for IPv6 its /64.

    An IPv6 client has a whole /64 to choose addresses from.
    """
    try:
        parsed = ipaddress.ip_address((address or "").partition("%")[0])
    except ValueError:
        return "unknown"
    if parsed.version == 4:
        return str(parsed)
    return str(parsed.ipv4_mapped or ipaddress.ip_network((parsed, 64), strict=False))
