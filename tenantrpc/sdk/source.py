"""Getting an OpenRPC document: this server's, or one from a file or a URL."""

import json
import urllib.error
import urllib.request
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from server.settings import SetupError

_MAX_BYTES = 32 * 2**20
_TIMEOUT_SECONDS = 30


def own_text(procedures: str | None, *, for_operator: bool = False) -> str:
    """The document as a server would send it."""
    from server.rpc.describe.openrpc import render
    from tenantrpc.loader.registry import load_api, operator_api

    api = load_api(procedures)
    return render((operator_api(api.app, api.operator_procedures) if for_operator else api).document)


def own_document(procedures: str | None, *, for_operator: bool = False) -> Any:
    return json.loads(own_text(procedures, for_operator=for_operator))


def load_document(source: str, *, for_operator: bool = False) -> Any:
    is_url = source.lower().startswith(("http://", "https://"))
    raw = _download(source, for_operator) if is_url else _read(source)
    shown = "The reply" if is_url else repr(source)
    if len(raw) > _MAX_BYTES:
        raise SetupError(f"{shown} is over {_MAX_BYTES // 2**20} MiB, too large for an OpenRPC document.")
    try:
        return json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise SetupError(f"{shown} is not JSON ({error}). Give --from a server's openrpc.json.") from None


def _read(path: str) -> bytes:
    try:
        with Path(path).open("rb") as file:
            return file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise SetupError(
            f"Cannot read {path!r}: {error.strerror}. --from takes a file, or a URL that starts with http."
        ) from None


def _download(url: str, for_operator: bool) -> bytes:
    """Fetch a document.

    Errors leave the URL out: it may hold a secret.
    """
    path = "/operator/openrpc.json" if for_operator else "/openrpc.json"
    try:
        parts = urlsplit(url)
        if "@" in parts.netloc:
            raise SetupError("The URL holds a user name. Download the document, and give --from its path.")
        if parts.path in ("", "/"):
            url = parts._replace(path=path).geturl()
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as reply:
            body: bytes = reply.read(_MAX_BYTES + 1)
            return body
    except urllib.error.HTTPError as error:
        cause = f"the server answered with status {error.code}"
        if error.code == 404 and url.endswith("/operator/openrpc.json"):
            cause += ", as it does until `tenantrpc operator-keys create` has made a key"
    except OSError as error:
        cause = str(getattr(error, "reason", error))
    except (HTTPException, ValueError):
        cause = "the URL or the reply is not valid HTTP"
    raise SetupError(f"Cannot fetch the document: {cause}. Give a URL like http://host:8080{path}.")
