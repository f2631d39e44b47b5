"""The operator's `orgs` namespace."""

import asyncio

from schemas.base import Deleted, Page
from schemas.operator import (
    CreatedTenant,
    LargestTenantsRequest,
    NewTenant,
    PortalLink,
    PortalLinkRequest,
    Tenant,
    TenantFilter,
    TenantLookup,
    TenantReference,
    TenantUpdate,
)
from server.auth.records import OrganizationRecord
from server.rpc.context import Context
from server.rpc.declare.router import Router
from server.services.admin_transaction import admin_transaction
from server.services.operator import credits, deletion, portal, tenants

orgs_router = Router("orgs", metered=False)

_EXAMPLE_ID = "org_0663f1c2a4b5d07c1e9a52f3b8"


async def _tenant(ctx: Context, organization: OrganizationRecord) -> Tenant:
    balance = await credits.balance(ctx.runtime.database, ctx.runtime.limiter, organization)
    return tenants.view(organization, balance)


@orgs_router.mutation("create", scope=None, returns_secret=True, errors=["NOT_FOUND"])
async def create_organization(ctx: Context, params: NewTenant) -> CreatedTenant:
    """Make an organization and its first admin key, which is in this result and nowhere else.

    A repeat with the same `externalId` changes nothing, and gives the same organization with `key: null`.
    """
    organization, admin = await admin_transaction(ctx, lambda tx: tenants.create(tx, params, ctx.runtime.api))
    if admin is None:
        return CreatedTenant(**dict(await _tenant(ctx, organization)), key=None, key_id=None)
    # No store is asked for the balance: nothing may fail between storing the key and delivering it.
    return CreatedTenant(**dict(tenants.view(organization, 0)), key=admin.key, key_id=admin.key_id)


@orgs_router.query("get", scope=None, errors=["NOT_FOUND"], example={"id": _EXAMPLE_ID})
async def get_organization(ctx: Context, params: TenantLookup) -> Tenant:
    """One organization, by its id or by yours."""
    return await _tenant(ctx, await tenants.require(ctx.runtime.database, params))


@orgs_router.query("list", scope=None)
async def list_organizations(ctx: Context, params: TenantFilter) -> Page[Tenant]:
    """Organizations, oldest first."""
    found, cursor = await tenants.page(ctx.runtime.database, params)
    return Page[Tenant](
        items=await asyncio.gather(*(_tenant(ctx, each) for each in found)), next_cursor=cursor
    )


@orgs_router.query("largest", scope=None)
async def list_largest(ctx: Context, params: LargestTenantsRequest) -> list[Tenant]:
    """The organizations that store the most, largest first."""
    found = await tenants.largest(ctx.runtime.database, params.limit)
    return await asyncio.gather(*(_tenant(ctx, each) for each in found))


@orgs_router.mutation("update", scope=None, errors=["NOT_FOUND"])
async def update_organization(ctx: Context, params: TenantUpdate) -> Tenant:
    """Change an organization. An absent field stays. Once this returns, every server holds to it."""
    organization = await admin_transaction(
        ctx, lambda tx: tenants.update(tx, params, ctx.runtime.api), organization_id=params.id
    )
    return await _tenant(ctx, organization)


@orgs_router.mutation("resetLimits", scope=None, errors=["NOT_FOUND"], example={"id": _EXAMPLE_ID})
async def reset_limits(ctx: Context, params: TenantReference) -> Tenant:
    """Refill the plan's windows and quota, as after a payment. Credits and statements keep their counts."""
    return await _tenant(ctx, await admin_transaction(ctx, tenants.reset_limits, organization_id=params.id))


@orgs_router.mutation(
    "portalLink",
    scope=None,
    returns_secret=True,
    errors=["NOT_FOUND", "ORG_SUSPENDED", "MEMBER_LIMIT_REACHED"],
)
async def issue_portal_link(ctx: Context, params: PortalLinkRequest) -> PortalLink:
    """A link that signs a customer in to this organization's dashboard: once, within five minutes."""
    return await portal.issue_link(ctx, params)


@orgs_router.mutation("delete", scope=None, errors=["NOT_FOUND"])
async def delete_organization(ctx: Context, params: TenantReference) -> Deleted:
    """Delete an organization and all of its data, but for its last 90 days of statements. Safe to repeat.

    Once this returns, no server accepts its keys or sessions, and its `externalId` is free. The data is
    removed in the background. To keep a copy, first fetch `GET /operator/export/<id>`.
    """
    await deletion.delete(ctx, params.id)
    return Deleted()
