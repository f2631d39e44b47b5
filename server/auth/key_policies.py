"""How a change to a key policy is stored, so that it gives notice and puts off no earlier deadline."""

from collections.abc import Mapping
from typing import Any

from server.auth.key_ends import NOTICE
from server.auth.records import OrganizationRecord, PolicyStep
from server.store.ids import now

POLICIES = {
    "max_key_lifetime_days": "lifetime_steps",
    "max_secret_age_days": "secret_age_steps",
    "disable_unused_after_days": "unused_steps",
}
"""Each setting, and the field of the organization that it is enforced by."""

_MOST_STEPS = 8


def steps_after(organization: OrganizationRecord, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The steps of each policy that `settings` changes, by field."""
    steps = {
        field: _changed(getattr(organization, field), settings[name])
        for name, field in POLICIES.items()
        if name in settings and settings[name] != getattr(organization, name)
    }
    if organization.suspended and settings.get("suspended") is False and organization.unused_steps:
        # No key could be used meanwhile, so each gets a new notice period.
        steps["unused_steps"] = _changed([], organization.disable_unused_after_days)
    return steps


def _changed(steps: list[PolicyStep], days: int | None) -> list[PolicyStep]:
    if days is None:
        return []
    moment = now()
    # Once a step's notice is over, the looser steps before it have no effect.
    in_force = max((at for at, step in enumerate(steps) if step["since"] + NOTICE <= moment), default=0)
    looser = [step for step in steps[in_force:] if step["days"] > days]
    # The notice for this many days began with the first step that was at least as tight.
    since = next((step["since"] for step in steps if step["days"] <= days), moment)
    return [*looser[: _MOST_STEPS - 1], PolicyStep(days=days, since=since)]
