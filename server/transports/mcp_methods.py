"""What an agent can ask: who the server is, which tools its key has, and to call one."""

from functools import cached_property, partial
from itertools import dropwhile, islice
from typing import Any

from schemas.errors import ApiError, invalid_field
from schemas.redaction import excerpt, redact
from server.fairness.slots import SLICE
from server.fairness.spool import MEMORY_BYTES, Piece
from server.json_text import dumps
from server.rpc.admission import UNKNOWN, may_call
from server.rpc.describe.tools import Tool, build_tools, portable_names, why_no_tool
from server.rpc.pipeline import Pipeline
from server.rpc.procedure import Procedure
from server.rpc.request_state import RequestState
from server.transports import replies
from server.transports.mcp_messages import HANDSHAKE_REVISIONS, REVISIONS, Message

Fields = dict[str, Any]

_INSTRUCTIONS = (
    "Each tool is a procedure of this API, and acts in the organization of your key. A failed call gives "
    "its `reason` and a `retryStrategy`: `fix_request`, `backoff` (wait `retryAfterSeconds`, if given) or "
    "`no_retry`. For the next page of a list, pass its `nextCursor` as `cursor`."
)
_ABILITIES = {"capabilities": {"tools": {}}, "instructions": _INSTRUCTIONS}
# A key's rights can change at any moment, and only its holder may be shown them.
_NOT_CACHED = {"cacheScope": "private", "ttlMs": 0}


class McpMethods:
    """Each method takes a request whose key has been accepted, and returns the fields of its result."""

    def __init__(self, pipeline: Pipeline) -> None:
        self._pipeline = pipeline
        self._api = api = pipeline.api
        self._portable_names = portable_names(api.procedures)
        self._dotted_names = {portable: name for name, portable in self._portable_names.items()}
        self.server_info = {"name": api.app.title, "version": api.app.version}

    @cached_property
    def _tools(self) -> dict[str, Tool]:
        return build_tools(self._api.schemas)

    def procedure_named(self, name: Any) -> Procedure | None:
        """Find a procedure by either of its names."""
        return self._api.procedures.get(self._dotted_names.get(name, name)) if isinstance(name, str) else None

    async def initialize(self, state: RequestState, message: Message) -> Fields:
        wanted = message.params.get("protocolVersion")
        revision = wanted if wanted in HANDSHAKE_REVISIONS else HANDSHAKE_REVISIONS[0]
        return {"protocolVersion": revision, "serverInfo": self.server_info, **_ABILITIES}

    async def discover(self, state: RequestState, message: Message) -> Fields:
        return {"supportedVersions": REVISIONS, **_ABILITIES, **_NOT_CACHED}

    async def ping(self, state: RequestState, message: Message) -> Fields:
        return {}

    async def list_tools(self, state: RequestState, message: Message) -> Fields:
        """One page of the caller's tools. Its cursor is the name of the first tool after it."""
        cursor = message.params.get("cursor")
        if cursor is not None and not (isinstance(cursor, str) and cursor in self._tools):
            raise invalid_field("cursor", "Give the `nextCursor` of the page before, or none")
        await state.slots.yield_to_others()
        caller = await self._pipeline.admission.authenticate(state)
        rest = dropwhile(lambda tool: cursor not in (None, tool.procedure.name), self._tools.values())
        found = list(islice((tool for tool in rest if may_call(caller, tool.procedure)), SLICE + 1))
        names = {} if message.wants_dotted_names else self._portable_names
        return {
            "tools": [
                {"name": names.get(tool.procedure.name, tool.procedure.name), **tool.description}
                for tool in found[:SLICE]
            ],
            **({"nextCursor": found[SLICE].procedure.name} if len(found) > SLICE else {}),
            **(_NOT_CACHED if message.is_stateless else {}),
        }

    async def call_tool(self, state: RequestState, message: Message) -> Fields:
        """Run a procedure. A refusal is a result, since a client shows its model no protocol error."""
        tool, arguments = self._find(state, message.params.get("name")), message.params.get("arguments")
        try:
            ctx = await self._pipeline.admit(state, tool.procedure.name, tool.procedure)
            splice = partial(replies.splice, state, None)
            result = await self._pipeline.run(ctx, tool.params_from(arguments), splice)
        except ApiError as error:
            text = dumps({**error.data(state.request_id), "message": redact(error.message)}).decode()
            return {"content": [{"type": "text", "text": text}], "isError": True}
        content, as_text = await _encode_twice(state, tool.content_from(result))
        return {
            "content": [{"type": "text", "text": as_text}],
            "structuredContent": content,
            "isError": False,
        }

    def _find(self, state: RequestState, name: Any) -> Tool:
        name = name if isinstance(name, str) else ""
        procedure = self.procedure_named(name)
        if procedure and (tool := self._tools.get(procedure.name)):
            return tool
        if procedure and (cause := why_no_tool(procedure)):
            error = ApiError(
                "METHOD_NOT_ALLOWED",
                f"{name} {cause}, so it is not a tool. A person must call it.",
            )
        else:
            error = ApiError("METHOD_NOT_FOUND", f"There is no tool '{excerpt(name)}'. tools/list has them.")
        counted_as = procedure.name if procedure else UNKNOWN
        raise state.refused(counted_as, self._pipeline.admission.refuse(state, counted_as, error))


async def _encode_twice(state: RequestState, value: Any) -> tuple[Any, Any]:
    """Stand-ins for `value` as JSON, and for that JSON as a string: many clients read only the text."""
    pieces = replies.keep(state, dumps(value))
    spool = state.spool
    assert spool is not None
    quoted: list[Piece] = [b'"']
    unpaced = 0
    for chunk in spool.read(pieces):
        # Compact JSON has no control character, so nothing else needs escaping, wherever a chunk ends.
        quoted += spool.keep(chunk.replace(b"\\", b"\\\\").replace(b'"', b'\\"'))
        if (unpaced := unpaced + len(chunk)) >= MEMORY_BYTES:
            unpaced = 0
            await state.slots.yield_to_others()
    return spool.placeholder(pieces), spool.placeholder([*quoted, b'"'])
