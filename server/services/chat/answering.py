"""From a message to its stored answer: in one reply, or as a stream that outlives a dropped connection."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator
from time import monotonic

from schemas.chat import Answer, AnswerDone, AnswerText, NewMessage, TokenUsage
from schemas.errors import ApiError
from server.auth.caller import Caller
from server.rpc.context import Context
from server.rpc.request_state import as_api_error
from server.rpc.streams import CLIENT_LEFT, StreamContext
from server.services.chat import messages, personas, sessions, sources
from server.services.chat.model import Model
from server.services.chat.prompt import build_prompt, retrieval_answer
from server.services.chat.replies import OnText
from server.services.chat.turns import CUT_OFF, Turn, failure_of
from server.store.database import Document, StoreError

RECONNECT_SECONDS = 1.0
"""How long the model goes on once nobody listens. A dropped connection looks just like a client that left."""

_RENEW_SECONDS = 1
_POLL_SECONDS = 0.2
_CLEAN_UP_SECONDS = 2


async def send(ctx: Context, request: NewMessage) -> Answer:
    turn = Turn(ctx, await sessions.require(ctx, request.session_id), request)
    stored = await _run(turn, None, asyncio.Event()) or await _await_answer(turn)
    return Answer.model_validate(messages.shown(ctx, stored))


async def stream(ctx: StreamContext, request: NewMessage) -> AsyncGenerator[AnswerText | AnswerDone, None]:
    """Yield an answer piece by piece, or the rest of it after a reconnect.

    The stream's position is the characters sent so far, and one more after the last event.
    """
    turn = Turn(ctx, await sessions.require(ctx, request.session_id), request, ctx.stream_id)
    stored = None
    if not ctx.is_reconnect:
        pieces: asyncio.Queue[str | None] = asyncio.Queue()
        left = asyncio.Event()
        running = ctx.runtime.in_background(_run(turn, pieces.put_nowait, left))
        ctx.runtime.admission.meter.keep_slot(ctx.request_state, running)
        running.add_done_callback(lambda _: pieces.put_nowait(None))
        try:
            while piece := await pieces.get():
                ctx.position += len(piece)
                turn.has_streamed = True
                yield AnswerText(text=piece)
        finally:
            left.set()
        try:
            stored = running.result()
        except ApiError as error:
            # A caller can make the model fail after most of an answer, as by tripping its content filter.
            if ctx.charge and ctx.position and error.reason == "MODEL_FAILED":
                ctx.charge.is_final = True
            raise
    stored = stored or await _await_answer(turn)
    # A thought that was streamed by mistake took up positions, and is no part of the answer.
    start = stored.get("retracted", 0)
    ctx.position = max(ctx.position, start)
    if rest := stored["content"][ctx.position - start :]:
        ctx.position += len(rest)
        yield AnswerText(text=rest)
    if ctx.position == start + len(stored["content"]):
        ctx.position += 1
        yield AnswerDone.model_validate(messages.shown(ctx, stored))


async def _run(turn: Turn, on_text: OnText, left: asyncio.Event) -> Document | None:
    """Return the stored answer, or None if another call is answering this message."""
    caller, outcome = turn.ctx.caller, CLIENT_LEFT
    try:
        try:
            if not await turn.begin():
                return None
            stored = await turn.finish(await _compose_while_wanted(turn, on_text, left))
            outcome = "OK"
            return stored
        except Exception as error:
            failure = as_api_error(error, turn.ctx.request_id)
            outcome = failure.reason
            await _release_turn(turn, failure if failure.reason == "MODEL_FAILED" else None)
            raise failure from None
    except asyncio.CancelledError:
        # A shutdown may also interrupt the release of the held message above.
        await _release_turn(turn, None)
        raise
    finally:
        if turn.usage:
            if left.is_set():
                # The stream ended first. Its tokens are counted under the same outcome as the call.
                outcome = dict(turn.ctx.request_state.outcomes).get(turn.ctx.procedure.name, CLIENT_LEFT)
            _count_tokens(turn.ctx, caller, outcome, turn.usage)


def _count_tokens(ctx: Context, caller: Caller, outcome: str, usage: TokenUsage) -> None:
    """Only the call that asked the model gets here, so a reconnect or a repeat adds nothing."""
    name, tokens = ctx.procedure.name, (usage.prompt_tokens or 0, usage.completion_tokens or 0)
    if caller.key:
        ctx.runtime.usage.count_tokens(caller.key, name, outcome, *tokens)
    if not caller.is_operator:
        ctx.runtime.billing.add_tokens(caller.organization.id, caller.environment, name, *tokens)


async def _release_turn(turn: Turn, failure: ApiError | None) -> None:
    # If the store is unavailable, the lease expires, which has the same effect.
    with contextlib.suppress(StoreError, TimeoutError):
        async with asyncio.timeout(_CLEAN_UP_SECONDS):
            await turn.fail(failure or ApiError("MODEL_FAILED", CUT_OFF))


async def _compose_while_wanted(turn: Turn, on_text: OnText, left: asyncio.Event) -> Document:
    composing = asyncio.create_task(_compose(turn, on_text))
    keeping = asyncio.create_task(_keep_while_wanted(turn, left))
    try:
        await asyncio.wait([composing, keeping], return_when=asyncio.FIRST_COMPLETED)
        if composing.done():
            return composing.result()
        raise keeping.exception() or ApiError("MODEL_FAILED", CUT_OFF)
    finally:
        composing.cancel()
        keeping.cancel()
        await asyncio.gather(composing, keeping, return_exceptions=True)


async def _keep_while_wanted(turn: Turn, left: asyncio.Event) -> None:
    """Renews the lease. Returns once the first listener has left and no other is looking."""
    looks, unwanted_at = 0, None
    while unwanted_at is None or monotonic() < unwanted_at:
        if left.is_set():
            unwanted_at = unwanted_at or monotonic() + RECONNECT_SECONDS
            await asyncio.sleep(min(_RENEW_SECONDS, unwanted_at - monotonic()))
        else:
            # Not wait_for: in Python 3.11 it swallows a cancellation that comes together with the event.
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_RENEW_SECONDS):
                    await left.wait()
        await turn.ctx.recheck_caller()
        looks_before, looks = looks, await turn.renew()
        if looks > looks_before:
            unwanted_at = None


async def _compose(turn: Turn, on_text: OnText) -> Document:
    ctx, model = turn.ctx, turn.ctx.runtime.resource(Model)
    passages = await sources.search(ctx, turn.chat.persona_id, turn.message)
    citations = [dict(each) for each in passages]
    if model is None:
        return {"content": retrieval_answer(passages), "mode": "retrieval", "citations": citations}
    persona = await personas.require(ctx, turn.chat.persona_id)
    history = await messages.history(ctx, turn.chat)
    prompt = build_prompt(persona.instructions, passages, history, turn.message)
    reply = model.new_reply(on_text)
    try:
        content = await model.complete(prompt, reply, ctx.request_id)
    finally:
        turn.usage = reply.usage
    return {
        "content": content,
        "mode": "model",
        "citations": citations,
        "truncated": reply.truncated,
        "usage": dict(reply.usage) if reply.usage else None,
        "retracted": reply.retracted,
    }


async def _await_answer(turn: Turn) -> Document:
    """The outcome of a turn that another call runs or ran, in this process or any other."""
    # A quick reconnect can overtake the call that it follows.
    patient_until = monotonic() + 1
    while True:
        found = await turn.poll()
        if found is None and monotonic() > patient_until:
            raise ApiError("NOT_FOUND", "This session has no such message to resume. Send it as a new one.")
        if found and found["state"] == "failed":
            raise failure_of(found)
        await turn.ctx.recheck_caller()
        if found and found["state"] == "done":
            return await messages.require(turn.ctx, turn.chat, found["answer_id"])
        await asyncio.sleep(_POLL_SECONDS)
