"""The server's listening socket."""

import errno
import socket

from server.settings import Settings, SetupError

BACKLOG = 2048


def listen(settings: Settings) -> socket.socket:
    host, port = settings.host, settings.port
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server(
            (host, port), family=family, backlog=BACKLOG, dualstack_ipv6=host == "::"
        )
    except (OSError, ValueError, TypeError) as error:
        if getattr(error, "errno", None) == errno.EADDRINUSE:
            raise SetupError(
                f"Port {port} is taken. Stop what is using it, or pass another --port."
            ) from None
        raise SetupError(f"Cannot listen on {host}, port {port}: {error}. Check --host and --port.") from None
    if hasattr(socket, "TCP_USER_TIMEOUT"):
        # Connections inherit it. Without it, a client that stops reading holds its reply in memory for ever.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, settings.idle_timeout_seconds * 1000)
    return listener


def local_url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = "127.0.0.1" if host in ("0.0.0.0", "::") else host
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
