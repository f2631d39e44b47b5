"""Every setting of `serve`. Each field is a flag and a TENANTRPC_* variable."""

import ipaddress
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit


def _setting(default: Any, text: str, **traits: Any) -> Any:
    return field(default=default, metadata={"help": text, **traits}, repr=not traits.get("secret"))


@dataclass(frozen=True)
class Settings:
    host: str = _setting("127.0.0.1", "The address to listen on.")
    port: int = _setting(8080, "The port to listen on; 0 picks a free one.", min=0, max=65535)
    data_dir: str = _setting("tenantrpc-data", "Where the embedded MongoDB keeps its data.")
    mongod: str | None = _setting(None, "The mongod to run as the embedded MongoDB, not the bundled one.")
    mongo_url: str | None = _setting(None, "Use this MongoDB replica set, not the embedded one.", secret=True)
    redis_url: str | None = _setting(None, "Keep rate-limit counters in this Redis.", secret=True)
    workers: int = _setting(1, "How many server processes to run.", min=1, max=256)
    procedures: str | None = _setting(None, "A Python file with procedures of your own.")
    public_url: str | None = _setting(None, "The address at which browsers reach this server.")
    trusted_proxies: str = _setting("", "Address ranges, comma-separated, whose X-Forwarded-* headers count.")
    cors_origins: str = _setting("", "Origins, comma-separated, whose pages may call with a token.")
    webhook_allow_networks: str = _setting("", "Private ranges, comma-separated, that webhooks may reach.")
    llm_url: str | None = _setting(None, "The base URL of an OpenAI-compatible API.", secret=True)
    llm_model: str | None = _setting(None, "The model that answers chat messages.")
    llm_api_key: str | None = _setting(None, "The model's API key. Prefer the variable.", secret=True)
    llm_timeout_seconds: int = _setting(60, "How long the model may take to answer.", min=1)
    llm_thinks_first: bool = _setting(False, "The model thinks up to </think>, with no opening tag.")
    max_streams_per_key: int = _setting(10, "Open streams for each key, in each process.", min=1)
    max_body_bytes: int = _setting(1024 * 1024, "The largest request body.", min=1)
    max_url_bytes: int = _setting(32 * 1024, "The longest URL.", min=256)
    max_batch_calls: int = _setting(100, "The most calls in one batch.", min=1)
    max_json_depth: int = _setting(64, "How deeply JSON may nest.", min=4, max=128)
    max_requests_in_flight: int = _setting(2000, "Past this many in one process, answer 503.", min=1)
    max_jobs: int = _setting(64, "The app's jobs at once in one process; 0 leaves them to others.", min=0)
    max_waiting_jobs: int = _setting(25_000, "The unfinished jobs that an organization may have.", min=1)
    read_timeout_seconds: int = _setting(30, "How long a client may take to send a body.", min=1)
    idle_timeout_seconds: int = _setting(75, "How long a connection may wait between requests.", min=1)
    audit_retention_days: int = _setting(365, "How long audit events are kept.", min=1, max=20_000)
    usage_retention_days: int = _setting(90, "How long usage counts are kept.", min=1, max=20_000)
    max_audit_bytes_per_day: int = _setting(
        50_000_000, "The audit events that an organization's unmetered calls may add in a day.", min=1
    )
    min_free_disk_bytes: int = _setting(
        256 * 1024 * 1024, "With less free on the embedded MongoDB's disk, refuse to store more.", min=0
    )
    metrics_port: int | None = _setting(None, "Serve Prometheus metrics on this port.", min=1, max=65535)
    metrics_host: str = _setting("127.0.0.1", "The address to serve metrics on.")
    log_level: str = _setting(
        "info", "`info` logs every request.", choices=("debug", "info", "warning", "error")
    )
    reload: bool = _setting(False, "Start again when the code of --procedures changes. For development.")

    def __post_init__(self) -> None:
        _check_ranges("--trusted-proxies", self.proxy_ranges)
        _check_ranges("--webhook-allow-networks", self.webhook_ranges)
        if self.reload and not self.procedures:
            raise SetupError("--reload watches the file of --procedures. Give that too.")
        self._check_model()

    def _check_model(self) -> None:
        """Check the model's settings.

        No message repeats a value: the URL may hold a secret too.
        """
        if bool(self.llm_url) != bool(self.llm_model):
            raise SetupError("--llm-url and --llm-model go together. Give both, or neither.")
        if not self.llm_url:
            return
        try:
            url = urlsplit(self.llm_url)
            usable = url.scheme in ("http", "https") and url.hostname and url.port != 0
        except ValueError:
            usable = False
        if not usable:
            raise SetupError("--llm-url takes the API's base URL, such as http://127.0.0.1:11434/v1.")
        if self.llm_api_key and "@" in url.netloc:
            raise SetupError("--llm-url has a user name, and TENANTRPC_LLM_API_KEY is set too. Keep one.")
        if self.llm_api_key and not (self.llm_api_key.isascii() and self.llm_api_key.isprintable()):
            raise SetupError(
                "TENANTRPC_LLM_API_KEY holds a line break or another stray character. Remove it."
            )

    @property
    def proxy_ranges(self) -> list[str]:
        return _listed(self.trusted_proxies)

    @property
    def webhook_ranges(self) -> list[str]:
        return _listed(self.webhook_allow_networks)

    @property
    def token_origins(self) -> list[str]:
        return _listed(self.cors_origins)

    @property
    def has_peers(self) -> bool:
        """Whether other server processes may share the database."""
        return self.mongo_url is not None or self.workers > 1


def _listed(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _check_ranges(flag: str, ranges: list[str]) -> None:
    try:
        for text in ranges:
            ipaddress.ip_network(text)
    except ValueError as error:
        raise SetupError(f"{flag} takes ranges such as 10.0.0.0/8: {error}.") from None


class SetupError(Exception):
    """Something that the operator has to put right. The message says how."""
