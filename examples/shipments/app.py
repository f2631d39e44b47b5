"""Shipment tracking. Run it with: CARRIER_SECRET=try-me tenantrpc serve --procedures app.py"""

import asyncio
import contextlib
import csv
import hmac
import html
import io
import os
import re
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Literal

from aiohttp import web
from pydantic import BaseModel, Field, ValidationError

from tenantrpc import ApiError, App, Collection, Context, Event, Job, JobStatus, Router, System


@dataclass
class Settings:
    carrier_secret: bytes = field(repr=False)
    stale_after: timedelta


@contextlib.asynccontextmanager
async def lifespan() -> AsyncIterator[Settings]:
    if not (secret := os.environ.get("CARRIER_SECRET")):
        raise RuntimeError("Set CARRIER_SECRET to the secret with which the carrier signs its webhooks.")
    yield Settings(secret.encode(), timedelta(days=int(os.environ.get("STALE_AFTER_DAYS", "7"))))


class TrackingNumber(BaseModel):
    number: str = Field(pattern=r"^[A-Z0-9-]{4,40}$", examples=["TRK-1001"])


class NewShipment(TrackingNumber):
    recipient: str = Field(min_length=1, max_length=200)
    address: str = Field(min_length=1, max_length=200)
    city: str = Field(min_length=1, max_length=200)


class Shipment(NewShipment):
    id: str
    status: Literal["registered", "moving", "delivered"] = "registered"
    scan: int = Field(default=0, description="The number of the carrier's latest scan.")
    stale: bool = False
    updatedAt: datetime = Field(default_factory=lambda: datetime.now(UTC))


SHIPMENTS = Collection(
    "shipments", Shipment, global_unique=["number"], indexes=[("stale", "status", "updatedAt")]
)
shipments = Router("shipments")


class PageRequest(BaseModel):
    cursor: str | None = None
    limit: int = Field(default=50, ge=1, le=1000)


class ShipmentPage(BaseModel):
    items: list[Shipment]
    nextCursor: str | None


@shipments.query("list", scope="shipments:read")
async def list_shipments(ctx: Context, params: PageRequest) -> ShipmentPage:
    """List shipments, oldest first."""
    items, cursor = await ctx.collection(SHIPMENTS).page(cursor=params.cursor, limit=params.limit)
    return ShipmentPage(items=items, nextCursor=cursor)


# Reading a CSV file

COLUMNS = list(NewShipment.model_fields)
MOST_LINES = 10_000


class Row(BaseModel):
    line: int
    shipment: NewShipment


def bad_line(line: int, fault: str) -> ApiError:
    return ApiError("INVALID_INPUT", f"Line {line}: {fault}. Nothing was imported.")


def read_cells(file: bytes) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not blank, with the line on which it begins."""
    try:
        text = file.decode("utf-8-sig")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise bad_line(line, "the text is not UTF-8. Save the file as CSV UTF-8") from None
    reader, line = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True, strict=True), 1
    try:
        for raw in reader:
            if line > MOST_LINES:
                raise bad_line(line, f"a file may have {MOST_LINES:,} lines. Split it")
            # A line break or a control character in a cell would let it rearrange a label.
            cells = [re.sub(r"[\s\x00-\x1f\x7f-\x9f]+", " ", cell).strip() for cell in raw]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise bad_line(line, f"{error}. Check its quotes and commas") from None


def read_rows(file: bytes) -> list[Row]:
    """Return the file's shipments, or refuse it at the first line that is wrong."""
    lines = read_cells(file)
    line, cells = next(lines, (1, []))
    header = [cell.lower() for cell in cells]
    for column in COLUMNS:
        if header.count(column) != 1:
            fault = f"the header needs one column {column!r}, but has {str(header)[:200]}"
            raise bad_line(line, f"{fault}. Write it with commas, as {','.join(COLUMNS)}")
    rows: dict[str, Row] = {}
    for line, cells in lines:
        if len(cells) != len(header):
            raise bad_line(line, f"the header has {len(header)} cells, and this row has {len(cells)}")
        try:
            shipment = NewShipment.model_validate(dict(zip(header, cells, strict=True)))
        except ValidationError as error:
            issue = error.errors()[0]
            raise bad_line(line, f"the {issue['loc'][0]} is wrong. {issue['msg']}") from None
        if earlier := rows.get(shipment.number):
            raise bad_line(line, f"{shipment.number} is on line {earlier.line} too")
        rows[shipment.number] = Row(line=line, shipment=shipment)
    if not rows:
        raise bad_line(line, "no shipment follows the header")
    return list(rows.values())


# The import


class Import(BaseModel):
    rows: list[Row]


class Report(BaseModel):
    imported: int = 0
    existing: int = Field(default=0, description="Rows whose number the organization already had.")
    takenLines: list[int] = Field(default=[], description="Lines whose number another organization has.")


@shipments.job("import")
async def import_rows(ctx: Context, params: Import, job: Job) -> Report:
    records, report = ctx.collection(SHIPMENTS), Report.model_validate(job.checkpoint or {})
    for at in range(job.done, len(params.rows), 100):
        rows = params.rows[at : at + 100]
        async with job.step(done=at + len(rows), total=len(params.rows), checkpoint=report):
            before = report.imported
            for row in rows:
                try:
                    await records.insert(row.shipment)
                    report.imported += 1
                except ApiError as error:
                    if error.reason != "ALREADY_EXISTS":
                        raise
                    if await records.count({"number": row.shipment.number}):
                        report.existing += 1
                    else:
                        report.takenLines.append(row.line)
            await ctx.spend(report.imported - before)
    return report


@shipments.route("POST", "/imports", scope="shipments:write")
async def upload(ctx: Context, request: web.Request) -> web.Response:
    rows = await asyncio.to_thread(read_rows, await request.read())
    status = await ctx.enqueue(import_rows, Import(rows=rows))
    return web.json_response(text=status.model_dump_json(by_alias=True), status=202)


class ImportId(BaseModel):
    id: str = Field(description="The id that POST /imports returned.")


@shipments.query("importStatus", scope="shipments:write", errors=["NOT_FOUND"], cost=0)
async def import_status(ctx: Context, params: ImportId) -> JobStatus:
    """Show how far an import has come and, once it has succeeded, its report."""
    return await ctx.job(params.id)


# The carrier's webhook


class Scan(BaseModel):
    number: str
    scan: int = Field(ge=1, le=1_000_000, description="The carrier counts each shipment's scans from 1.")
    status: Literal["moving", "delivered"]


@shipments.route("POST", "/carrier", public=True, address_limit=(600, 60))
async def carrier(system: System, request: web.Request) -> web.Response:
    body = await request.read()
    expected = hmac.new(system.state.carrier_secret, body, "sha256").hexdigest()
    given = request.headers.get("X-Signature", "")
    if not (given.isascii() and hmac.compare_digest(given, expected)):
        raise web.HTTPForbidden(text="X-Signature must be the body's HMAC-SHA256, in hex.")
    try:
        scan = Scan.model_validate_json(body)
    except ValidationError as error:
        raise web.HTTPBadRequest(text=str(error)) from None
    if (found := await system.locate(SHIPMENTS, number=scan.number)) is None:
        raise web.HTTPNotFound(text="There is no such shipment.")
    ctx, shipment = found
    changes = {"scan": scan.scan, "status": scan.status, "stale": False, "updatedAt": datetime.now(UTC)}
    async with ctx.transaction():
        # A scan that is repeated, or that comes after a later one, matches nothing.
        if moved := await ctx.collection(SHIPMENTS).update(shipment.id, changes, where={"scan <": scan.scan}):
            await ctx.emit("shipment.moved", moved)
    return web.Response(status=204)


# The tracking page and the label

PAGE = """<!doctype html>
<html lang="en">
<meta name="viewport" content="width=device-width">
<title>Shipment {number}</title>
<body style="font: 1.1rem/1.5 system-ui; max-width: 30rem; margin: 3rem auto; padding: 0 1rem">
<h1>Shipment {number}</h1>
<p>To {city}: <strong>{status}</strong></p>
<p>Updated {updatedAt}</p>
"""


@shipments.route("GET", "/track/{number}", public=True, address_limit=(60, 60))
async def track(system: System, request: web.Request) -> web.Response:
    if (found := await system.locate(SHIPMENTS, number=request.match_info["number"].upper())) is None:
        raise web.HTTPNotFound(text="There is no such shipment. Check the number.")
    _, shipment = found
    # Anyone can try numbers, so the page leaves out the recipient and the address.
    page = PAGE.format(
        number=html.escape(shipment.number),
        city=html.escape(shipment.city),
        status=shipment.status,
        updatedAt=f"{shipment.updatedAt:%Y-%m-%d %H:%M} UTC",
    )
    return web.Response(text=page, content_type="text/html")


@shipments.route("GET", "/labels/{number}", scope="shipments:read", cost=2)
async def label(ctx: Context, request: web.Request) -> web.Response:
    if not (found := await ctx.collection(SHIPMENTS).find({"number": request.match_info["number"]})):
        raise ApiError("NOT_FOUND", "There is no such shipment. Check the number.")
    [shipment] = found
    return web.Response(
        text=f"{shipment.number}\n\n{shipment.recipient}\n{shipment.address}\n{shipment.city}\n",
        # The number's pattern allows nothing that has a meaning in a header.
        headers={"Content-Disposition": f'attachment; filename="{shipment.number}.txt"'},
    )


# The nightly schedule


@shipments.schedule("markStale", "0 3 * * *", timezone="Europe/Oslo")
async def mark_stale(ctx: Context, job: Job) -> None:
    records, cutoff = ctx.collection(SHIPMENTS), datetime.now(UTC) - ctx.state.stale_after
    overdue = {"stale": False, "status in": ["registered", "moving"], "updatedAt <": cutoff}
    while batch := await records.find(overdue, limit=100):
        async with job.step(done=job.done + len(batch)):
            for shipment in batch:
                # The carrier may have scanned it since it was found.
                if stale := await records.update(shipment.id, {"stale": True}, where=overdue):
                    await ctx.emit("shipment.stale", stale)


# Support

support = Router("support", operator=True)


class Owned(BaseModel):
    organizationId: str
    shipment: Shipment


@support.query("findShipment", scope=None, errors=["NOT_FOUND"])
async def find_shipment(system: System, params: TrackingNumber) -> Owned:
    """Find a shipment and its organization, even a suspended one."""
    if (found := await system.locate(SHIPMENTS, number=params.number)) is None:
        raise ApiError("NOT_FOUND", "No organization has this number.")
    ctx, shipment = found
    return Owned(organizationId=ctx.organization_id, shipment=shipment)


app = App(
    title="Shipments",
    version="1.0.0",
    builtins=["apiKeys", "members", "usage", "webhooks"],
    scopes={"shipments:read": "Read shipments and labels", "shipments:write": "Import shipments"},
    default_scopes=["shipments:read"],
    member_scopes=["shipments:read", "shipments:write"],
    lifespan=lifespan,
    events=[
        Event("shipment.moved", Shipment, scope="shipments:read", description="The carrier scanned it."),
        Event("shipment.stale", Shipment, scope="shipments:read", description="It has not moved for days."),
    ],
)
