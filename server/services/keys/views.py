"""Keys as clients see them."""

import asyncio
import re
from collections.abc import AsyncIterator
from datetime import UTC, datetime
from typing import Any

import orjson

from schemas.errors import not_found
from schemas.keys import ApiKey, IssuedKey, KeyAllowance, KeyListRequest, KeyState, WindowState
from server.auth.limits import key_allowance
from server.auth.records import KeyRecord
from server.ratelimit.limiter import Limiter
from server.ratelimit.spending import Allowance
from server.ratelimit.windows import UNLIMITED, Credits
from server.rpc.context import Context
from server.services.keys.access import visible_keys
from server.store.database import Document
from server.store.ids import now
from server.usage.store import KeyUsage

_VIEWS_WITHOUT_A_TURN = 32


def _view(key: KeyRecord, usage: KeyUsage) -> ApiKey:
    in_grace = key.in_grace() and not key.revoked_at
    old_use = usage.previous_last_used_at
    # Uses from before the latest rotation were of a secret that is older still.
    used_since_rotation = in_grace and old_use and key.rotated_at and old_use >= key.rotated_at
    return ApiKey.model_validate(
        key.fields()
        | usage._asdict()
        | {
            "metadata": orjson.loads(key.metadata),
            "previous_expires_at": key.previous_expires_at if in_grace else None,
            "previous_last_used_at": old_use if used_since_rotation else None,
        }
    )


def audited_fields(key: KeyRecord) -> dict[str, Any]:
    """What an audit event may say about a key: its settings, and nothing of its secrets."""
    return _view(key, KeyUsage()).model_dump(by_alias=True, exclude={"id", "created_at", "total_requests"})


def issued(key: KeyRecord, text: str, usage: KeyUsage) -> IssuedKey:
    return IssuedKey(**dict(_view(key, usage)), key=text)


async def _totals(ctx: Context, key_ids: list[str]) -> dict[str, KeyUsage]:
    async with ctx.share.queries:
        return await ctx.runtime.usage.totals(key_ids)


async def usage_of(ctx: Context, key_id: str) -> KeyUsage:
    return (await _totals(ctx, [key_id])).get(key_id, KeyUsage())


async def describe(ctx: Context, key: KeyRecord) -> ApiKey:
    return _view(key, await usage_of(ctx, key.id))


def _in_state(state: KeyState) -> Document:
    moment = now()
    alive = {"revoked_at": None, "expires_at": {"$not": {"$lte": moment}}}
    filters: dict[KeyState, Document] = {
        "active": alive | {"enabled": True},
        "rotating": alive | {"enabled": True, "previous_expires_at": {"$gt": moment}},
        "disabled": alive | {"enabled": False},
        "expired": {"revoked_at": None, "expires_at": {"$lte": moment}},
        "revoked": {"revoked_at": {"$ne": None}},
    }
    return filters[state]


async def list_keys(ctx: Context, request: KeyListRequest) -> AsyncIterator[list[ApiKey]]:
    """Yield the keys in slices, since there may be any number of them."""
    where: Document = {} if request.include_revoked else {"revoked_at": None}
    if request.state:
        where |= _in_state(request.state)
    if request.environment:
        where["environment"] = request.environment
    if request.search:
        holds = {"$regex": re.escape(request.search), "$options": "i"}
        where["$or"] = [{field: holds} for field in ("name", "start", "_id")]
    if request.after:
        where["_id"] = {"$lt" if request.newest_first else "$gt": request.after}
    found = visible_keys(ctx).slices(where, limit=request.limit, newest_first=request.newest_first)
    async for documents, _ in found:
        totals = await _totals(ctx, [document["_id"] for document in documents])
        if len(documents) > _VIEWS_WITHOUT_A_TURN:
            await ctx.share.take_turn()
        yield [
            _view(KeyRecord.from_document(each), totals.get(each["_id"], KeyUsage()))
            async for each in ctx.share.paced(documents)
        ]


async def allowances(ctx: Context, key_ids: list[str]) -> list[KeyAllowance]:
    keys = {found["_id"]: found for found in await visible_keys(ctx).find({"_id": {"$in": key_ids}})}
    if keys.keys() != set(key_ids):
        raise not_found("key")
    found: list[KeyAllowance] = []
    for start in range(0, len(key_ids), _VIEWS_WITHOUT_A_TURN):
        part = key_ids[start : start + _VIEWS_WITHOUT_A_TURN]
        found += await asyncio.gather(
            *(_allowance(ctx, KeyRecord.from_document(keys[each])) for each in part)
        )
    return found


async def _allowance(ctx: Context, key: KeyRecord) -> KeyAllowance:
    return KeyAllowance(key_id=key.id, windows=await window_states(ctx.runtime.limiter, key_allowance(key)))


async def window_states(limiter: Limiter, allowance: Allowance) -> list[WindowState]:
    """What is left in each window and quota of an allowance, the tightest first."""
    shown = [each for each in allowance.windows if each.amount < UNLIMITED and not isinstance(each, Credits)]
    looks = await asyncio.gather(*(limiter.look([allowance._replace(windows=[each])]) for each in shown))
    moment = now().timestamp()
    return [
        WindowState(
            kind="quota" if window.is_quota else "window",
            applies_to=window.applies_to,
            limit=window.amount,
            remaining=max(remaining, 0),
            window_seconds=window.seconds_at(moment),
            reset_at=datetime.fromtimestamp(reset_at, UTC),
        )
        for remaining, reset_at, window, *_ in sorted(looks, key=lambda look: look.remaining)
    ]
