"""How the operator's clients differ: their route, their key's variable, and no organization."""

from typing import Unpack

import httpx

from . import _base

# Empty, since None would read TENANTRPC_ORG_ID, and the route refuses that header.
_NO_ORGANIZATION = ""


class _Route:
    _rpc_path = "/operator/rpc"
    _key_setting = "OPERATOR_KEY"


class Client(_Route, _base.Client):
    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        http_client: httpx.Client | None = None,
        **patience: Unpack[_base._Patience],
    ) -> None:
        """Times are in seconds. An `http_client` that you pass is yours to close."""
        super().__init__(url, api_key, _NO_ORGANIZATION, http_client=http_client, **patience)


class AsyncClient(_Route, _base.AsyncClient):
    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        http_client: httpx.AsyncClient | None = None,
        **patience: Unpack[_base._Patience],
    ) -> None:
        """Times are in seconds. An `http_client` that you pass is yours to close."""
        super().__init__(url, api_key, _NO_ORGANIZATION, http_client=http_client, **patience)
