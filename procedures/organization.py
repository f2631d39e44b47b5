from schemas.organizations import Organization, OrganizationUpdate
from server.rpc.context import Context
from server.rpc.router import Router
from server.services import organization as service

organization = Router("organization")


@organization.query("get", scope=None)
async def get_organization(ctx: Context) -> Organization:
    """The caller's organization and its settings."""
    return Organization.model_validate(ctx.caller.organization)


@organization.mutation(
    "update",
    scope="org:write",
    errors=["SESSION_REQUIRED", "STEP_UP_REQUIRED"],
    example={"maxKeysPerOwner": 10},
)
async def update_organization(ctx: Context, params: OrganizationUpdate) -> Organization:
    """Change the organization's name or settings. An absent field stays."""
    return await service.update(ctx, params)
