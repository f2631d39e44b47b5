"""An organization's own settings."""

from collections.abc import Awaitable, Callable
from typing import Any

from schemas.errors import ApiError
from schemas.organizations import Organization, OrganizationUpdate
from server.auth.key_policies import POLICIES, steps_after
from server.rpc.context import Context
from server.services.admin_transaction import AdminTransaction, admin_transaction, in_steps
from server.services.step_up_checks import require_step_up


async def change_settings(tx: AdminTransaction, action: str, fields: dict[str, Any]) -> None:
    before = {name: getattr(tx.organization, name) for name in fields}
    tx.invalidated.append(tx.organization.id)
    if fields != before:
        await tx.update_organization(**fields, **steps_after(tx.organization, fields))
        tx.record(action, tx.organization, before, fields)


async def update(
    ctx: Context,
    request: OrganizationUpdate,
    *,
    before_storing: Callable[[AdminTransaction, set[str]], Awaitable[bool]],
) -> Organization:
    """Change the settings. `before_storing` runs in the same transaction, with the names that differ.

    While it returns False, only its own writes are committed, and it is called again in a new transaction.
    """
    require_step_up(ctx)

    async def work(tx: AdminTransaction) -> Organization | None:
        is_tenants_key = ctx.key_id and not ctx.caller.is_operator
        if request.keys_may_manage_keys and is_tenants_key and not tx.organization.keys_may_manage_keys:
            raise ApiError(
                "SESSION_REQUIRED", "A key cannot turn keysMayManageKeys back on. Use the dashboard."
            )
        given = request.given()
        differing = {name for name, value in given.items() if value != getattr(tx.organization, name)}
        is_policy = differing & {*POLICIES, "require_second_factor"}
        if is_policy and is_tenants_key and not tx.organization.keys_may_manage_keys:
            raise ApiError(
                "SESSION_REQUIRED", "This organization manages keys and policies in the dashboard only."
            )
        if not await before_storing(tx, differing):
            return None
        await change_settings(tx, "organization.updated", given)
        return Organization.model_validate(tx.organization)

    return await in_steps(lambda: admin_transaction(ctx, work))
