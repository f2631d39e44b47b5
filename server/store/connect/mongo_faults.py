"""Says what an error of MongoDB's means. The driver's own message may hold a password or a record."""

import re

from pymongo.errors import (
    ConfigurationError,
    ConnectionFailure,
    DocumentTooLarge,
    NotPrimaryError,
    OperationFailure,
    PyMongoError,
)

from schemas.errors import ApiError, invalid_field
from server.store.connect.network_faults import network_fault

UNAUTHORIZED = 13
TOO_OLD = "This MongoDB is too old. Upgrade it to 6.0 or later."
NOT_A_REPLICA_SET = (
    "This MongoDB is not a replica set, and tenantrpc needs transactions. Start mongod with "
    "--replSet rs0 and run rs.initiate() once; one member is enough."
)
NOT_INITIATED = "This MongoDB's replica set is not initiated, or has removed this member. Run rs.initiate()."
_NO_PRIMARY = (
    "MongoDB has no primary at --mongo-url. Check that most members are up, that any replicaSet option is "
    "the name in mongod's --replSet, and that directConnection does not lead to a secondary."
)
_REFUSED = "MongoDB refused the sign-in. Check the user, password and authSource in --mongo-url."
_BAD_SETTINGS = (
    "The driver cannot use --mongo-url (ConfigurationError). Check its options, and for mongodb+srv:// the "
    "host's name and its records in DNS."
)
_BY_CODE = {
    UNAUTHORIZED: "The user in --mongo-url is missing or lacks a right. It needs the readWrite role.",
    11: _REFUSED,
    18: _REFUSED,
    11000: "Stored documents have the same value in a field that must be unique. Remove the duplicates.",
}
# A document before or after an update, a command, its nesting, or its index entries.
_TOO_LARGE_CODES = {15, 10334, 13548, 16732, 16733, 17280, 17419, 17420}
# For the oplog, or for the cache.
_TRANSACTION_TOO_LARGE_CODES = {257, 388}
_LISTS_UNDER_INDEX = (
    "Two fields of one index hold lists, or a list has a key that reads as a position. Send one plain value"
)
_BAD_NAME = "A field's name is empty or has too many parts. Use another"
_FAULTS_OF_DATA = {
    2: "The database cannot use a value, as when two fields of a sort hold lists. Send plain values",
    171: _LISTS_UNDER_INDEX,
    16746: _LISTS_UNDER_INDEX,
    **dict.fromkeys((56, 15998, 40352, 40353, 5729100), _BAD_NAME),
}


class ExplainedError(PyMongoError):
    """A fault whose text is our own, and safe to log."""


def refusal_of_data(error: BaseException) -> ApiError | None:
    """Return a 4xx if MongoDB or its driver refused data for its size or shape. No retry can help that."""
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
        for fault in faults:
            if not refused and fault.get("code") in _FAULTS_OF_DATA:
                return invalid_field([], _FAULTS_OF_DATA[fault["code"]])
    else:
        refused = isinstance(error, DocumentTooLarge)
    message = "That is too large to store or look up: a record holds up to 16 MB. Send less at a time."
    return ApiError("BODY_TOO_LARGE", message) if refused else None


def explain(error: PyMongoError) -> str:
    """Name the cause of `error`, and say what to do."""
    if isinstance(error, ExplainedError):
        return str(error)
    if isinstance(error, ConnectionFailure):
        return _explain_no_connection(error)
    if isinstance(error, ConfigurationError):
        return TOO_OLD if "reports wire version" in str(error) else _BAD_SETTINGS
    facts = [type(error).__name__]
    if isinstance(error, OperationFailure):
        details = error.details or {}
        fault = (details.get("writeErrors") or details.get("writeConcernErrors") or [details])[0]
        code = fault.get("code", error.code)
        if code in _BY_CODE:
            return _BY_CODE[code]
        # Atlas has one code for all of its own errors.
        if fault.get("errmsg", "").startswith("bad auth"):
            return _REFUSED
        facts.append(f"code {code} {fault.get('codeName', '')}".strip())
    return f"MongoDB failed ({', '.join(facts)}). Check --mongo-url, and MongoDB's log."


def _explain_no_connection(error: ConnectionFailure) -> str:
    """The driver gives the state of the replica set's members only in its message."""
    text = str(error)
    if "server_type: RSGhost" in text:
        return NOT_INITIATED
    if isinstance(error, NotPrimaryError) or re.search(r"server_type: RSSecondary|replica set name", text):
        return _NO_PRIMARY
    if text.startswith("Could not reach any servers in"):
        return (
            "The host in --mongo-url answers, but not the addresses that its replica set gives for its "
            "members. Make those in rs.conf() reachable, or add directConnection=true."
        )
    return network_fault(
        error, store="MongoDB", flag="--mongo-url", ca_option="tlsCAFile", tls_advice="tls=true or tls=false"
    )
