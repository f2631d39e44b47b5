"""What an error of Redis's means, in words of our own: the driver's may hold a password."""

import re

from server.store.connect.network_faults import Wording, first_match, network_fault

_WORDING = Wording(
    "Redis",
    "--redis-url",
    "write rediss://",
    "write redis://",
    "ssl_ca_certs",
    "ssl_certfile and ssl_keyfile",
)
# By text: before version 7, Redis wraps a script's errors in one of its own.
_REPLICA = r"read.?only|masterdown|link with master"
_FAULTS = {
    r"crossslot|clusterdown|movederror|askerror|cluster mode": (
        "This is a Redis Cluster, which is not supported. Give --redis-url a Redis with one primary."
    ),
    _REPLICA: "Redis is a read-only replica. Point --redis-url at an address that follows the primary.",
    r"outofmemory|maxmemory": "Redis is full. Raise its maxmemory, or free some memory.",
    r"misconf": "Redis refuses writes because it cannot save to its disk. Check the disk, and Redis's log.",
    r"noreplicas": "Redis refuses writes because it has too few replicas. Check min-replicas-to-write.",
    r"loading the dataset": "Redis is still loading its data. Try again shortly.",
    r"busy running": "Redis is busy with a long script. Wait for it, or run SCRIPT KILL.",
    r"max number of clients": "Redis has too many clients. Raise its maxclients.",
    r"protected mode": "Redis is in protected mode. Give it a password, and put that in --redis-url.",
    r"without any password|no password is set": "Redis has no password. Leave it out of --redis-url.",
    r"authentication required|noauth|already authenticated": (
        "Redis requires a password. Put :PASSWORD@ or USER:PASSWORD@ before the host in --redis-url."
    ),
    r"authenticationerror|wrongpass": "Redis refused the sign-in. Check --redis-url's user and password.",
    r"nopermission|noperm|no permissions|can't (run this command|access)|acl failure": (
        "The Redis user lacks a right. Grant it ~tenantrpc:* +@scripting +@read +@write +@connection."
    ),
    r"db index|invalid database": "Redis has no database of the number in --redis-url. Use /0.",
    r"unknown command": (
        "This Redis does not run scripts. Allow EVALSHA and SCRIPT, and check that --redis-url does not name "
        "a Sentinel."
    ),
    r"invalidresponse|protocol error": "What answers at the port in --redis-url is not Redis.",
    r"no cipher can be selected": "The ssl_ciphers in --redis-url name no cipher that this host has.",
    r"client names cannot": "The client_name in --redis-url cannot hold spaces or special characters.",
    r"unknown encoding": "The encoding in --redis-url is unknown. Leave it out.",
    r"cadata": "The ssl_ca_data in --redis-url holds no certificate in PEM format.",
}


def is_replica(error: Exception) -> bool:
    return re.search(_REPLICA, _text_of(error), re.I) is not None and "MISCONF" not in str(error)


def explain(error: Exception, *, uses_tls: bool | None = None) -> str:
    """Return a sentence that names the cause of `error`, and one that says what to do."""
    text = _text_of(error)
    # A network error quotes the host, whose name may hold any word.
    is_network = re.match(r"\w+ (Error|Timeout|Connection) ", text) and "script" not in text
    return (
        (None if is_network else first_match(_FAULTS, text))
        or network_fault(text, _WORDING, uses_tls=uses_tls)
        or first_match(_FAULTS, text)
        or f"Redis failed ({type(error).__name__}). Check the options in --redis-url, and Redis's log."
    )


def _text_of(error: Exception) -> str:
    return f"{type(error).__name__} {error} {error.__cause__ or error.__context__!r}"
