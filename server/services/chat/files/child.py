"""The process that reads one file, within limits that it sets on itself before it looks at a byte.

Standard input is a line of JSON, then the file in base64. Standard output is the result, or a refusal.
"""

import base64
import binascii
import contextlib
import json
import os
import resource
import sys
import threading
import time
from typing import Any

from schemas.file_limit import MAX_FILE_BYTES
from server.services.chat.files.contents import read_contents
from server.services.chat.files.refusal import Unreadable

_NICENESS = 5


def main() -> None:
    request = json.loads(sys.stdin.buffer.readline())
    threading.Thread(target=_end_with, args=[request["parent"]], daemon=True).start()
    _limit(request["seconds"], request["memory_bytes"])
    sys.stdout.buffer.write(json.dumps(_answer(request), ensure_ascii=False).encode())


def _limit(seconds: float, memory_bytes: int) -> None:
    os.nice(_NICENESS)
    limits = {
        resource.RLIMIT_AS: memory_bytes,
        resource.RLIMIT_CPU: int(seconds) + 1,
        resource.RLIMIT_CORE: 0,
        resource.RLIMIT_FSIZE: 0,
    }
    for kind, most in limits.items():
        # Refused where a lower limit is in force already, and by macOS for memory.
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(kind, (most, most))


def _end_with(parent: int) -> None:
    """Exit once the server is gone. One that is killed cannot end its children."""
    while os.getppid() == parent:
        time.sleep(0.1)
    os._exit(1)


def _answer(request: dict[str, Any]) -> dict[str, Any]:
    try:
        raw = base64.b64decode(sys.stdin.buffer.read().translate(None, b" \r\n"), validate=True)
    except binascii.Error:
        return {"cause": "not_base64"}
    if len(raw) > MAX_FILE_BYTES:
        return {"cause": "too_large"}
    try:
        return read_contents(raw, request["name"], request["encoding"])
    except Unreadable as refusal:
        return {"cause": refusal.cause, "message": refusal.message}
    except MemoryError:
        return {"cause": "memory"}


if __name__ == "__main__":
    main()
