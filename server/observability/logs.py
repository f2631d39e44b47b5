"""One JSON object a line on standard error, written off the event loop."""

import atexit
import contextlib
import logging
import os
import select
import stat
import threading
import time
from collections import deque
from concurrent.futures import thread as thread_pool
from pathlib import Path
from typing import Any

import orjson

from schemas.redaction import redact
from server.observability.current_call import current_call
from server.observability.libraries import is_library_file
from server.observability.log_values import allow_any_extra_name, describe_error, extra_of, message_of

_FLUSH_SECONDS = 0.1
# "tenantrpc." in the wheel, which nests our packages, and "" in a checkout.
_PREFIX = __name__.partition("server.")[0]
_NESTED = (f"{_PREFIX}server", f"{_PREFIX}procedures")
# At debug they would put whole documents into words, for any handler that an app adds.
_DRIVERS = ("pymongo", "redis", "aiohttp", "asyncio", "filelock", "watchfiles")

# Start, end, id, status, reason, calls, organization and key, address. None of it is a client's text.
Request = tuple[
    float, float, str, int, str | None, list[tuple[str, str]], tuple[str | None, str | None], str | None
]

# A reader that stalls costs the oldest lines, never the server.
_lines: deque[bytes | Request] = deque(maxlen=50_000)
_writing = threading.Lock()
_log_requests = False


def configure(level: str, app_file: str | None = None) -> None:
    """Log our lines and the app's from `level` up, and those of libraries from `warning` up."""
    global _log_requests
    _log_requests = level in ("debug", "info")
    app_folder = Path(app_file).expanduser().absolute().parent if app_file else None
    logging.basicConfig(level=level.upper(), handlers=[_Handler(app_folder)], force=True)
    for driver in _DRIVERS:
        logging.getLogger(driver).setLevel(logging.WARNING)
    for package in ("tenantrpc", *_NESTED):
        logging.getLogger(package).setLevel(level.upper())
    logging.captureWarnings(True)
    allow_any_extra_name()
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


class _Handler(logging.Handler):
    def __init__(self, app_folder: Path | None) -> None:
        super().__init__()
        # An app may be installed too. A folder that is not may still hold a virtual environment.
        self._installed_app = app_folder if app_folder and is_library_file(str(app_folder)) else None

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno < logging.WARNING and self._is_chatter(record):
            return
        name = str(record.name)
        fields: dict[str, Any] = {
            "time": round(record.created, 3),
            "level": record.levelname.lower(),
            "event": message_of(record),
            "logger": redact(name.removeprefix(_PREFIX) if name.startswith(_NESTED) else name),
        }
        extra = extra_of(record)
        if call := current_call():
            fields["requestId"], fields["procedure"] = call
        if (
            "request_id" in extra
            and fields.setdefault("requestId", extra["request_id"]) == extra["request_id"]
        ):
            del extra["request_id"]
        if record.exc_info and record.exc_info[1]:
            fields["error"] = describe_error(record.exc_info[1])
        for field, value in extra.items():
            if fields.setdefault(field, value) != value:
                fields[f"extra.{field}"] = value
        _lines.append(orjson.dumps(fields, option=orjson.OPT_APPEND_NEWLINE))

    def _is_chatter(self, record: logging.LogRecord) -> bool:
        """Whether a library wrote the line, to a logger that nobody has given a level.

        The file tells, where the name cannot: an app may call its loggers anything.
        """
        # A logger's method that an app hands to `asyncio.to_thread` is called from the pool's own file.
        if not is_library_file(record.pathname) or record.pathname == thread_pool.__file__:
            return False
        if self._installed_app and Path(record.pathname).is_relative_to(self._installed_app):
            return False
        logger = logging.getLogger(record.name)
        while logger.parent and not logger.level:
            logger = logger.parent
        return logger.parent is None
