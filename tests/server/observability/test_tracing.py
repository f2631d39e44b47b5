import json
import sys
from pathlib import Path

import pytest
from opentelemetry import trace
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from tests.support.api import rpc
from tests.support.streams import subscribe

TRACE, PARENT = "0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331"
HEADERS = {"traceparent": f"00-{TRACE}-{PARENT}-01", "tracestate": "a=hunter2", "baggage": "b=hunter2"}
APP = """
from collections.abc import AsyncIterator
from aiohttp import web
from opentelemetry import trace
from pydantic import BaseModel
from tenantrpc import Context, Router

own = Router("own")

class Word(BaseModel):
    word: str

def span_id():
    return format(trace.get_current_span().get_span_context().span_id, "x")

@own.query("span", scope=None)
async def span(ctx: Context) -> str:
    return span_id()

@own.mutation("crash", scope=None)
async def crash(ctx: Context, params: Word) -> str:
    raise RuntimeError(params.word)

@own.subscription("follow", scope=None)
async def follow(ctx: Context) -> AsyncIterator[str]:
    yield span_id()

@own.job("later", attempts=1)
async def later(ctx: Context, params: Word) -> None:
    assert trace.get_current_span().name == "own.later"
    if params.word:
        raise RuntimeError(params.word)

@own.mutation("enqueue", scope=None)
async def enqueue(ctx: Context, params: Word) -> str:
    return (await ctx.enqueue(later, params)).id

@own.route("GET", "/spans/{word}", scope=None)
async def page(ctx: Context, request: web.Request) -> web.Response:
    return web.Response(text=span_id())
"""
OWN_PROVIDER = """
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor, ConsoleSpanExporter
import threading
provider = TracerProvider()
provider.add_span_processor(BatchSpanProcessor(ConsoleSpanExporter(), schedule_delay_millis=600_000))
trace.set_tracer_provider(provider)
threading.Thread(target=threading.Event().wait).start()
"""


@pytest.fixture
def spans(monkeypatch):
    exporter, provider = InMemorySpanExporter(), TracerProvider(shutdown_on_exit=False)
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    # The public setter works once in a process, and would trace every later test.
    monkeypatch.setattr(trace, "_TRACER_PROVIDER", provider)
    return exporter.get_finished_spans


@pytest.fixture
async def server(spans, serve, tmp_path):
    (tmp_path / "app.py").write_text(APP)
    return await serve(procedures=str(tmp_path / "app.py"))


def outcomes(spans):
    return [(span.name, span.attributes["tenantrpc.outcome"]) for span in spans]


async def test_each_call_of_a_batch_is_a_child_of_the_traceparent_with_no_input(admin, spans):
    calls = [rpc("own.span"), rpc("own.crash", {"word": "hunter2"}), rpc("hunter2"), rpc("own.follow")]
    reply = await admin.post([*calls, rpc("own.crash", {"hunter2": admin.key})], headers=HEADERS)
    assert outcomes(spans()) == [
        ("own.span", "OK"),
        ("own.crash", "INTERNAL"),
        ("(unknown)", "METHOD_NOT_FOUND"),
        ("own.follow", "METHOD_NOT_ALLOWED"),
        ("own.crash", "INVALID_INPUT"),
    ]
    assert int((await reply.json())[0]["result"], 16) == spans()[0].context.span_id
    assert [span.status.is_ok for span in spans()] == [True, False, False, False, False]
    for span in spans():
        assert (span.context.trace_id, span.parent.span_id) == (int(TRACE, 16), int(PARENT, 16))
        assert span.attributes["tenantrpc.request_id"] == reply.headers["X-Request-ID"]
        assert span.attributes["tenantrpc.organization_id"] == admin.org
        assert (span.attributes["rpc.system.name"], span.attributes["rpc.method"]) == ("tenantrpc", span.name)
        assert span.attributes["rpc.response.status_code"] == span.attributes["tenantrpc.outcome"]
        assert "hunter2" not in span.to_json()
        assert "trk_" not in span.to_json()


async def test_streamed_batches_and_subscriptions_run_inside_their_own_spans(admin, spans):
    path = "/trpc/own.span,own.span,own.crash,own.follow?batch=1"
    reply = await admin.request("GET", path, headers={"trpc-accept": "application/jsonl"})
    stream = await (await subscribe(admin, "own.follow", headers=HEADERS)).finish()
    await (await subscribe(admin.but(key="wrong"), "own.follow")).finish()
    await admin.request("GET", "/trpc/own.span", headers={"Accept": "text/event-stream"})
    assert outcomes(spans()) == [
        ("own.crash", "METHOD_NOT_ALLOWED"),
        ("own.follow", "METHOD_NOT_ALLOWED"),
        ("own.span", "OK"),
        ("own.span", "OK"),
        ("own.follow", "OK"),
        ("own.follow", "AUTH_INVALID_KEY"),
        ("own.span", "METHOD_NOT_ALLOWED"),
    ]
    text = await reply.text()
    assert [f"{span.context.span_id:x}" in text for span in spans()[2:4]] == [True, True]
    assert (stream.events, spans()[4].context.trace_id) == (
        [f"{spans()[4].context.span_id:x}"],
        int(TRACE, 16),
    )


async def test_a_bad_traceparent_starts_a_new_trace(admin, spans):
    for value in ("", "nonsense", f"00-{'0' * 32}-{PARENT}-01", "é" * 55):
        assert await admin.but(key="").outcome(headers={"traceparent": value}) == "AUTH_MISSING_KEY"
    assert [(span.name, span.parent) for span in spans()] == [("auth.whoami", None)] * 4


async def test_a_route_has_a_span(admin, spans):
    reply = await admin.request("GET", "/spans/hunter2", headers=HEADERS)
    await admin.request("GET", "/spans/hunter2", headers={"X-API-Key": None})
    assert outcomes(spans()) == [("own.page", "OK"), ("own.page", "AUTH_MISSING_KEY")]
    first = spans()[0]
    assert (first.context.span_id, first.parent.span_id) == (int(await reply.text(), 16), int(PARENT, 16))


@pytest.mark.slow("cluster")
@pytest.mark.parametrize("set_by", ["the app", "opentelemetry-instrument"])
async def test_a_process_sends_its_last_spans_as_it_stops(launch, first_admin, tmp_path, set_by):
    (tmp_path / "app.py").write_text(APP + (OWN_PROVIDER if set_by == "the app" else ""))
    if set_by == "the app":
        server = launch("--procedures", "app.py")
    else:
        exporters = ["--traces_exporter=console", "--metrics_exporter=none", "--logs_exporter=none"]
        command = [Path(sys.executable).with_name(set_by), *exporters, sys.executable, "-m", "tenantrpc"]
        server = launch("--procedures", "app.py", "--workers", "2", command=command)
    span_id = await first_admin(server).call("own.span", headers=HEADERS)
    assert server.stop() == 0
    text = server.output + server.log
    span, _ = json.JSONDecoder().raw_decode(text, text.index('{\n    "name": "own.span"'))
    assert (int(span["context"]["span_id"], 16), span["parent_id"]) == (int(span_id, 16), f"0x{PARENT}")


async def test_each_attempt_of_a_job_has_a_span(server, admin, spans):
    ids = [await admin.call("own.enqueue", word=word) for word in ("", "hunter2")]
    await server.runtime.jobs.run_until_idle(1)
    found = {span.attributes["tenantrpc.request_id"]: span for span in spans() if span.name == "own.later"}
    assert [found[each].attributes["tenantrpc.outcome"] for each in ids] == ["OK", "INTERNAL"]
    for span in found.values():
        assert (span.kind.name, span.parent) == ("CONSUMER", None)
        assert span.attributes["tenantrpc.organization_id"] == admin.org
        assert "hunter2" not in span.to_json()
