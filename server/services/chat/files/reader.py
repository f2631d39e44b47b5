"""Reads each file in a child process, so that no file can stall the server or use up its memory."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor

import orjson

from schemas.errors import ApiError, invalid_field
from schemas.file_limit import FILE_TOO_LARGE
from schemas.source_files import FileContents, UploadedFile
from server.fairness.slots import queue_timeout
from server.rpc.context import Context

SECONDS = 20.0
MEMORY_BYTES = 768 * 1024 * 1024
PROCESSES = 3

# -P keeps the working folder off the module path, and -B writes no file.
_COMMAND = [sys.executable, "-P", "-B", "-m", f"{__package__}.child"]
# It parses what strangers send, so it gets none of the variables that hold the server's secrets.
_ENVIRONMENT = {
    **{name: os.environ[name] for name in ("LD_LIBRARY_PATH", "PYTHONHOME") if name in os.environ},
    "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
}
_ADVICE = "Split it, or print it to a new PDF."


class FileReader:
    """Runs the child processes, within one server process's slots for them."""

    def __init__(self, threads: ThreadPoolExecutor) -> None:
        self._slots = asyncio.Semaphore(PROCESSES)
        self._threads = threads

    async def read(self, ctx: Context, file: UploadedFile) -> FileContents:
        async with contextlib.AsyncExitStack() as held:
            # An organization has at most one file in the common queue, so they are served round-robin.
            async with queue_timeout("files"):
                await held.enter_async_context(ctx.runtime.lock(f"files of {ctx.organization_id}"))
                await held.enter_async_context(self._slots)
            await ctx.recheck_caller()
            output = await self._run_child(file)
        await ctx.slots.yield_to_others()
        answer = orjson.loads(output)
        match answer.get("cause"):
            case None:
                return FileContents.model_validate(answer)
            case "not_base64":
                raise invalid_field("data", "Give the file's bytes in base64, with no data: prefix")
            case "too_large":
                raise ApiError("BODY_TOO_LARGE", FILE_TOO_LARGE)
            case "memory":
                raise _out_of_memory()
            case cause:
                raise ApiError("FILE_UNREADABLE", answer["message"], cause=cause)

    async def _run_child(self, file: UploadedFile) -> bytes:
        limits = {"parent": os.getpid(), "seconds": SECONDS, "memory_bytes": MEMORY_BYTES}
        head = orjson.dumps({"name": file.name, "encoding": file.encoding, **limits})
        # Not asyncio's subprocesses: uvloop forks the whole server for one, where Popen copies nothing.
        # In a session of its own, Ctrl-C leaves it to finish with the server's other requests.
        pipe = subprocess.PIPE
        child = subprocess.Popen(
            _COMMAND, stdin=pipe, stdout=pipe, stderr=pipe, env=_ENVIRONMENT, start_new_session=True
        )
        try:
            return await asyncio.wrap_future(self._threads.submit(_converse, child, head, file.data))
        finally:
            child.kill()


def _converse(child: subprocess.Popen[bytes], head: bytes, data: str) -> bytes:
    """Hand the child its file, and return what it prints. It has ended and is reaped on the way out."""
    assert child.stdin
    with child:
        # `communicate` would write 4 KB at a time, and wait for a busy server's interpreter lock after each.
        with contextlib.suppress(BrokenPipeError):
            child.stdin.write(b"\n".join([head, data.encode()]))
        try:
            output, errors = child.communicate(timeout=SECONDS)
        except subprocess.TimeoutExpired:
            child.kill()
            raise _too_heavy(f"Reading this file takes over {SECONDS:g} seconds, the limit.") from None
    if child.returncode == 1:
        raise RuntimeError(f"The file reader failed: {errors.decode(errors='replace')[-2000:]}")
    if -child.returncode in (signal.SIGSEGV, signal.SIGBUS):
        raise ApiError("FILE_UNREADABLE", "This file is damaged. Export it again.", cause="damaged")
    if child.returncode:
        # PDFium aborts when it is refused memory.
        raise _out_of_memory()
    return output


def _out_of_memory() -> ApiError:
    return _too_heavy(f"Reading this file takes over {MEMORY_BYTES >> 20} MB of memory, the limit.")


def _too_heavy(problem: str) -> ApiError:
    return ApiError("FILE_UNREADABLE", f"{problem} {_ADVICE}", cause="too_heavy")


@contextlib.asynccontextmanager
async def open_file_reader() -> AsyncIterator[FileReader]:
    with ThreadPoolExecutor(PROCESSES, thread_name_prefix="file-reader") as threads:
        yield FileReader(threads)


async def read_file(ctx: Context, file: UploadedFile) -> FileContents:
    reader = ctx.runtime.resource(FileReader)
    assert reader
    return await reader.read(ctx, file)
