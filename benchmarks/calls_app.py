"""The app that the case `calls` serves. It uses only what the first release had, so any commit serves it."""

from pydantic import BaseModel

from tenantrpc import ApiError, Context, Router

notes = Router("notes")


class NewNote(BaseModel):
    title: str
    status: str
    priority: int


class Note(NewNote):
    id: str


class NoteId(BaseModel):
    id: str


@notes.query("get", scope=None, errors=["NOT_FOUND"])
async def get(ctx: Context, params: NoteId) -> Note:
    note = await ctx.collection("notes", Note).get(params.id)
    if note is None:
        raise ApiError("NOT_FOUND", "There is no such note. Check the id.")
    return note


@notes.query("find", scope=None)
async def find(ctx: Context) -> list[Note]:
    return await ctx.collection("notes", Note).find({"status": "open"}, limit=20)


@notes.mutation("insert", scope=None)
async def insert(ctx: Context, params: NewNote) -> Note:
    """It has a collection of its own, so that a run leaves the others' data as it was."""
    return await ctx.collection("drafts", Note).insert(params)


@notes.mutation("seed", scope=None)
async def seed(ctx: Context) -> list[Note]:
    """Store the notes that `get` and `find` read."""
    collection = ctx.collection("notes", Note)
    return [await collection.insert(NewNote(title=f"Note {n}", status="open", priority=n)) for n in range(20)]
