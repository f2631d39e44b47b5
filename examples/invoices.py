"""Run it with: tenantrpc serve --procedures examples/invoices.py"""

from datetime import date
from decimal import Decimal

from pydantic import BaseModel, Field

from tenantrpc import ApiError, Context, Router

invoices = Router("invoices")


class NewInvoice(BaseModel):
    customer: str = Field(min_length=1, examples=["Example Ltd"])
    total: Decimal = Field(gt=0, decimal_places=2, examples=["120.50"])
    due: date


class Invoice(NewInvoice):
    id: str
    paid: bool = False


class InvoiceId(BaseModel):
    id: str


@invoices.mutation("create", scope="invoices:write")
async def create(ctx: Context, params: NewInvoice) -> Invoice:
    """Bill a customer."""
    return await ctx.collection("invoices", Invoice).insert(params)


@invoices.query("unpaid", scope="invoices:read")
async def unpaid(ctx: Context) -> list[Invoice]:
    """The invoices that are still open, oldest first."""
    return await ctx.collection("invoices", Invoice).find({"paid": False})


@invoices.mutation("pay", scope="invoices:write", errors=["NOT_FOUND"])
async def pay(ctx: Context, params: InvoiceId) -> Invoice:
    """Mark an invoice as paid."""
    invoice = await ctx.collection("invoices", Invoice).update(params.id, {"paid": True})
    if invoice is None:
        raise ApiError("NOT_FOUND", "There is no such invoice. Check the id.")
    return invoice
