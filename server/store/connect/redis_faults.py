"""Says what an error of Redis's means. The driver's own message may hold a password, so it is not used."""

import re

from redis import exceptions

from server.store.connect.network_faults import network_fault

_CLUSTER_ERRORS = (exceptions.ClusterCrossSlotError, exceptions.ClusterDownError, exceptions.AskError)
# An error inside a script may come as a plain ResponseError, so these three go by text too.
_REPLICA = re.compile(r"read.?only|masterdown|link with master", re.I)
_FULL = re.compile(r"maxmemory")
_NO_RIGHT = re.compile(r"can't (run this command|access)|ACL failure")


def is_replica(error: Exception) -> bool:
    text = f"{type(error).__name__} {error}"
    return (
        isinstance(error, exceptions.ResponseError) and "MISCONF" not in text and bool(_REPLICA.search(text))
    )


def explain(error: Exception) -> str:
    """Name the cause of `error`, and say what to do."""
    if isinstance(error, exceptions.AuthenticationError):
        return "Redis refused the sign-in. Check the user and password in --redis-url, or that it needs none."
    if isinstance(error, exceptions.BusyLoadingError):
        return "Redis is still loading its data. Try again shortly."
    if isinstance(error, exceptions.ConnectionError | exceptions.TimeoutError | OSError | UnicodeError):
        return network_fault(
            error,
            store="Redis",
            flag="--redis-url",
            ca_option="ssl_ca_certs",
            tls_advice="rediss:// or redis://",
        )
    if is_replica(error):
        return "Redis is a read-only replica. Point --redis-url at an address that follows the primary."
    if isinstance(error, _CLUSTER_ERRORS):
        return "This is a Redis Cluster, which is not supported. Give --redis-url a Redis with one primary."
    if isinstance(error, exceptions.OutOfMemoryError) or _FULL.search(str(error)):
        return "Redis is full. Raise its maxmemory, or free some memory."
    if isinstance(error, exceptions.NoPermissionError) or _NO_RIGHT.search(str(error)):
        return "The Redis user lacks a right. Grant it ~tenantrpc:* +@scripting +@read +@write +@connection."
    code = getattr(error, "status_code", None)
    facts = type(error).__name__ + (f", code {code}" if code else "")
    return f"Redis failed ({facts}). Check --redis-url, and Redis's log."
