"""What an error of MongoDB's means, in words of our own: the driver's may hold a password or a record."""

from pymongo.errors import (
    DocumentTooLarge,
    NotPrimaryError,
    OperationFailure,
    PyMongoError,
    ServerSelectionTimeoutError,
)

from schemas.errors import ApiError
from server.store.connect.network_faults import Wording, first_match, network_fault

UNAUTHORIZED = 13
TOO_OLD = "This MongoDB is too old. Upgrade it to 6.0 or later."
NOT_A_REPLICA_SET = (
    "This MongoDB is not a replica set, and tenantrpc needs transactions. Start mongod with "
    "--replSet rs0 and run rs.initiate() once; one member is enough."
)
NOT_INITIATED = "This MongoDB's replica set is not initiated, or has removed this member. Run rs.initiate()."
NOT_PRIMARY = (
    "This MongoDB member is not the primary. List every member in --mongo-url, without directConnection; "
    "if an election is under way, try again."
)

_WORDING = Wording(
    "MongoDB", "--mongo-url", "add tls=true", "set tls=false", "tlsCAFile", "tlsCertificateKeyFile"
)
_REFUSED = "MongoDB refused the sign-in. Check the user, password and authSource in --mongo-url."
_NO_MAJORITY = "MongoDB cannot reach a majority of its replica set in time. Check that the members are up."
_BY_CODE = {
    UNAUTHORIZED: "The user in --mongo-url lacks a right. Grant it the readWrite role on the URL's database.",
    11: _REFUSED,
    18: _REFUSED,
    64: _NO_MAJORITY,
    73: "MongoDB does not take the database name in --mongo-url. Use up to 63 letters, digits, - and _.",
    100: _NO_MAJORITY,
    334: "MongoDB does not offer the authMechanism in --mongo-url for this user. Leave it out, or change it.",
    11000: "Stored documents have the same value in a field that must be unique. Remove the duplicates.",
    13297: "The database in --mongo-url exists under a name that differs in case. Use that spelling.",
    14031: "MongoDB's disk is full. Make room on it.",
}
_BY_TEXT = {
    r"requires authentication": "MongoDB requires a sign-in. Add a user and password to --mongo-url.",
    r"bad auth|saslprep": _REFUSED,
    r"readconcern\.level": "MongoDB does not take the readConcernLevel in --mongo-url.",
    r"no space left|space quota": _BY_CODE[14031],
    r"requires at least \d+": TOO_OLD,
    r"requires wire version": "This MongoDB is newer than the driver. Upgrade the pymongo package.",
    r"load balancing mode": "MongoDB has no load balancer. Remove loadBalanced from --mongo-url.",
    r"requires (the )?(pymongo-auth-aws|kerberos)|\"kerberos\" module": (
        "The authMechanism in --mongo-url needs a package. Install pymongo[aws] or pymongo[gssapi]."
    ),
    r"message length|got response id|got opcode": "What answers at the port in --mongo-url is not MongoDB.",
    r"replica set name|replica set named": (
        "This MongoDB is not in the replica set that replicaSet in --mongo-url names. Check the name, and "
        "that mongod runs with --replSet."
    ),
}
_SRV_FAULTS = {
    r"query name does not exist|does not contain an answer": (
        "DNS has no SRV record for the host in --mongo-url. Check its spelling; for a plain host, write "
        "mongodb:// in place of mongodb+srv://."
    ),
    r"resolution lifetime|nameservers|dns operation|resolver configuration|resolv\.conf": (
        "DNS did not answer for the mongodb+srv:// host in --mongo-url. Check its spelling, and this host's "
        "DNS servers."
    ),
    r"invalid srv host": "The SRV record of the host in --mongo-url points outside its domain. Fix it.",
    r"txt record|supported from dns": (
        "The TXT record of the host in --mongo-url is not usable. Keep one, with no options but authSource, "
        "replicaSet and loadBalanced."
    ),
    r"invalid uri host|dns (label|name)": "mongodb+srv:// in --mongo-url takes a valid DNS name only.",
}
# A document before or after an update, a command, its nesting, or its index entries.
_TOO_LARGE_CODES = {15, 10334, 13548, 16732, 16733, 17280, 17419, 17420}
# For the oplog, or for the cache.
_TRANSACTION_TOO_LARGE_CODES = {257, 388}


class ExplainedError(PyMongoError):
    """A fault whose text is our own, and safe to log."""


def too_large(error: BaseException) -> ApiError | None:
    """Return a 413 if MongoDB or its driver refused something for its size. No retry can help that."""
    if isinstance(error, OperationFailure):
        faults = (error.details or {}).get("writeErrors") or [error.details or {}]
        if any(fault.get("code") in _TRANSACTION_TOO_LARGE_CODES for fault in faults):
            message = "That is more than MongoDB can write in one transaction. Send less at a time."
            return ApiError("BODY_TOO_LARGE", message, tooLargeFor="transaction")
        refused = any(
            fault.get("code") in _TOO_LARGE_CODES
            or fault.get("errmsg", "").startswith("object to insert too large")
            for fault in faults
        )
    else:
        refused = isinstance(error, DocumentTooLarge)
    message = "That is too large to store or look up: a record holds up to 16 MB. Send less at a time."
    return ApiError("BODY_TOO_LARGE", message) if refused else None


def srv_fault(error: Exception) -> str | None:
    """Return the cause if looking up a `mongodb+srv://` host failed."""
    return first_match(_SRV_FAULTS, str(error))


def explain(error: PyMongoError, *, uses_tls: bool | None = None) -> str:
    """Return a sentence that names the cause of `error`, and one that says what to do."""
    if isinstance(error, ExplainedError):
        return str(error)
    if isinstance(error, OperationFailure):
        return _explain_refusal(error)
    if isinstance(error, NotPrimaryError):
        return NOT_PRIMARY
    text = str(error)
    if "server_type: RSGhost" in text:
        return NOT_INITIATED
    if isinstance(error, ServerSelectionTimeoutError) and "server_type: RSSecondary" in text:
        return (
            "MongoDB's replica set has no primary that this host can reach. Check that most members are up."
        )
    cause = (
        srv_fault(error) or first_match(_BY_TEXT, text) or network_fault(text, _WORDING, uses_tls=uses_tls)
    )
    if cause and "Could not reach any servers in" in text:
        return (
            "The host in --mongo-url answers, but not the addresses that its replica set gives for its "
            f"members. Make those in rs.conf() reachable, or add directConnection=true. {cause}"
        )
    return cause or f"MongoDB failed ({type(error).__name__}). Check --mongo-url, and MongoDB's log."


def _explain_refusal(error: OperationFailure) -> str:
    details = error.details or {}
    faults = details.get("writeErrors") or details.get("writeConcernErrors") or [details]
    code = faults[0].get("code", error.code)
    if too_large(error):
        return "A document or a transaction is larger than MongoDB allows."
    if code != 11000 and (cause := first_match(_BY_TEXT, faults[0].get("errmsg", str(error)))):
        return cause
    if code in _BY_CODE:
        return _BY_CODE[code]
    if error.timeout:
        return "MongoDB did not answer in time. Check its load and distance, and that most members are up."
    return f"MongoDB refused a command with {details.get('codeName', 'an error')} (code {code}). See its log."
