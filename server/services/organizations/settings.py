"""An organization's own settings."""

from collections.abc import Awaitable, Callable
from typing import Any

from schemas.errors import ApiError
from schemas.organizations import Organization, OrganizationUpdate
from server.auth.key_policies import POLICIES, steps_after
from server.rpc.context import Context
from server.services.change import Change, in_steps, make_change
from server.services.fresh_proof import require_fresh_proof


async def change_settings(change: Change, action: str, fields: dict[str, Any]) -> None:
    before = {name: getattr(change.organization, name) for name in fields}
    change.invalidated.append(change.organization.id)
    if fields != before:
        await change.update_organization(**fields, **steps_after(change.organization, fields))
        change.record(action, change.organization, before, fields)


async def update(
    ctx: Context,
    request: OrganizationUpdate,
    *,
    before_storing: Callable[[Change, set[str]], Awaitable[bool]],
) -> Organization:
    """Change the settings. `before_storing` runs in the same change, with the names of those that differ.

    While it returns False, only its own writes are committed, and it is called again in a new change.
    """
    require_fresh_proof(ctx)

    async def work(change: Change) -> Organization | None:
        is_tenants_key = ctx.key_id and not ctx.caller.is_operator
        if request.keys_may_manage_keys and is_tenants_key and not change.organization.keys_may_manage_keys:
            raise ApiError(
                "SESSION_REQUIRED", "A key cannot turn keysMayManageKeys back on. Use the dashboard."
            )
        given = request.given()
        differing = {name for name, value in given.items() if value != getattr(change.organization, name)}
        is_policy = differing & {*POLICIES, "require_second_factor"}
        if is_policy and is_tenants_key and not change.organization.keys_may_manage_keys:
            raise ApiError(
                "SESSION_REQUIRED", "This organization manages keys and policies in the dashboard only."
            )
        if not await before_storing(change, differing):
            return None
        await change_settings(change, "organization.updated", given)
        return Organization.model_validate(change.organization)

    return await in_steps(lambda: make_change(ctx, work))
