"""Two versions of an app, the second of which renames a field by an upgrade."""

_APP = """
from decimal import Decimal
from typing import Annotated, Any
from pydantic import AfterValidator, BaseModel
from tenantrpc import Collection, Context, Router

Marked = Annotated[str, AfterValidator(lambda text: "#" + text)]
{model}
parcels = Router("parcels")

class Call(BaseModel):
    method: str
    arguments: list[Any] = []
    options: dict[str, Any] = {{}}

@parcels.mutation("do", scope=None)
async def do(ctx: Context, params: Call) -> Any:
    return await getattr(ctx.collection(PARCELS), params.method)(*params.arguments, **params.options)
"""

FIRST = _APP.format(
    model="""
class Parcel(BaseModel):
    id: str
    reference: str = ""
    cents: int = 0
    pin: Marked = ""
    note: str = ""

PARCELS = Collection("parcels", Parcel)
"""
)

SECOND = _APP.format(
    model="""
class Parcel(BaseModel):
    id: str
    customer_ref: str = ""
    price: Decimal
    secret: Marked
    note: str = ""
    archived: bool = False

def rename(data):
    if data["reference"] == "hunter2":
        raise ValueError(data["reference"])
    data["customer_ref"], data["secret"] = data.pop("reference") or None, data.pop("pin")
    return data

def to_price(data):
    return {**data, "price": str(Decimal(data.pop("cents")) / 100), "cents": None}

PARCELS = Collection("parcels", Parcel, upgrades=[rename, to_price])
"""
)


def written(folder, **apps):
    """Write each app to a file of that name, and return the paths."""
    for name, text in apps.items():
        (folder / f"{name}.py").write_text(text)
    return [str(folder / f"{name}.py") for name in apps]
