"""One JSON object a line on standard error, written off the event loop."""

import atexit
import contextlib
import logging
import os
import select
import stat
import threading
import time
import traceback
from collections import deque
from typing import Any

import orjson

from schemas.redaction import redact

_FLUSH_SECONDS = 0.1
# "tenantrpc." in the wheel, which nests our packages, and "" in a checkout.
_PREFIX = __name__.partition("server.")[0]
_NESTED = (f"{_PREFIX}server", f"{_PREFIX}procedures")
# Libraries whose exceptions quote the values that they were given.
_QUOTING_LIBRARIES = ("pydantic", "pymongo", "bson", "aiohttp", "redis", "argon2")

# Start, end, id, status, reason, calls, organization and key, address. None of it is a client's text.
Request = tuple[
    float, float, str, int, str | None, list[tuple[str, str]], tuple[str | None, str | None], str | None
]

# A reader that stalls costs the oldest lines, never the server.
_lines: deque[bytes | Request] = deque(maxlen=50_000)
_writing = threading.Lock()
_log_requests = False


def configure(level: str) -> None:
    global _log_requests
    _log_requests = level in ("debug", "info")
    logging.basicConfig(level=logging.WARNING, handlers=[_Handler()], force=True)
    # Only our own loggers follow the level: at debug, the drivers log whole documents.
    for package in ("tenantrpc", *_NESTED):
        logging.getLogger(package).setLevel(level.upper())
    logging.captureWarnings(True)
    threading.Thread(target=_flush_forever, name="logs", daemon=True).start()
    atexit.register(flush)


def log_request(request: Request) -> None:
    """Queue a request's line, to be formatted later in bulk.

    It skips `logging`, which would cost as much as the call itself.
    """
    if _log_requests:
        _lines.append(request)


def _format(request: Request) -> bytes:
    started, ended, request_id, status, reason, calls, (organization_id, key_id), address = request
    fields = {
        "time": int(started * 1000) / 1000,
        "level": "info",
        "event": "request",
        "requestId": request_id,
        "status": status,
        "reason": reason,
        "calls": calls,
        "organizationId": organization_id,
        "keyId": key_id,
        "ip": address,
        "ms": int((ended - started) * 100_000) / 100,
    }
    return orjson.dumps(fields, option=orjson.OPT_APPEND_NEWLINE)


def flush() -> None:
    if not _writing.acquire(timeout=1):
        return
    try:
        with contextlib.suppress(OSError):
            # Only writes this small are atomic on a pipe, and workers must not cut each other's lines.
            most = 2**20 if stat.S_ISREG(os.fstat(2).st_mode) else getattr(select, "PIPE_BUF", 512)
            chunk = bytearray()
            for _ in range(len(_lines)):
                entry = _lines.popleft()
                line = entry if isinstance(entry, bytes) else _format(entry)
                if chunk and len(chunk) + len(line) > most:
                    os.write(2, chunk)
                    chunk.clear()
                chunk += line
            if chunk:
                os.write(2, chunk)
    finally:
        _writing.release()


def _flush_forever() -> None:
    while True:
        time.sleep(_FLUSH_SECONDS)
        flush()


def _describe(error: BaseException) -> dict[str, Any]:
    quotes_values = type(error).__module__.startswith(_QUOTING_LIBRARIES)
    frames = traceback.extract_tb(error.__traceback__)
    return {
        "type": type(error).__name__,
        "message": None if quotes_values else redact(str(error)[:2000]),
        "stack": [f"{frame.filename}:{frame.lineno} in {frame.name}" for frame in frames],
    }


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        fields: dict[str, Any] = {
            "time": round(record.created, 3),
            "level": record.levelname.lower(),
            "event": redact(record.getMessage()),
            "logger": record.name.removeprefix(_PREFIX) if record.name.startswith(_NESTED) else record.name,
        }
        if request_id := getattr(record, "request_id", None):
            fields["requestId"] = request_id
        if record.exc_info and record.exc_info[1]:
            fields["error"] = _describe(record.exc_info[1])
        _lines.append(orjson.dumps(fields, option=orjson.OPT_APPEND_NEWLINE))
