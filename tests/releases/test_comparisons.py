"""The comparisons fail on a removal, a reorder or a narrowing, and let an addition pass.

Each case edits a copy of what the first release recorded.
"""

import copy

import pytest

from tests.releases.compare_answers import answer_breaks
from tests.releases.compare_commands import command_breaks
from tests.releases.compare_names import name_breaks
from tests.releases.compare_openrpc import openrpc_breaks
from tests.releases.released import HERE, RELEASES, Release

FIRST = Release(HERE / "format-1")
GONE, REVERSED = object(), object()
ADDITION = None


def edited(original, path, value):
    """Steps are split by `/`. In a list, a step is a position or a `name`, and `+` appends."""
    holder = result = copy.deepcopy(original)
    *steps, last = path.split("/")
    for step in steps:
        holder = holder[key_in(holder, step)]
    if last == "+":
        holder.append(value)
    elif value is GONE:
        del holder[key_in(holder, last)]
    elif value is REVERSED:
        holder[last].reverse()
    else:
        holder[key_in(holder, last)] = value
    assert repr(result) != repr(original)
    return result


def key_in(holder, step):
    if isinstance(holder, dict):
        return step
    return int(step) if step.isdigit() else [item["name"] for item in holder].index(step)


def check(compare, original, path, value, complaint):
    breaks = list(compare(original, edited(original, path, value)))
    if complaint is ADDITION:
        assert breaks == []
    else:
        assert any(complaint in each for each in breaks), breaks


def test_the_first_release_is_found_and_holds_every_collection_that_it_could_write():
    assert FIRST in RELEASES
    assert " ".join(sorted({name for name, _ in FIRST.documents()})) == (
        "accounts audit chat_messages chat_sessions chat_turns counter_journal counters invites key_usage "
        "keys members memberships message_counts meta organizations own_records parked_usage passages "
        "personas sessions sources sweeps usage"
    )


ROTATE = "methods/apiKeys.rotate"
GRACE = f"{ROTATE}/params/gracePeriodSeconds"
KEY = "components/schemas/ApiKey"
QUOTA = "components/schemas/Quota"
REASONS = "components/errors/InvalidInput/data/reasons"


@pytest.mark.parametrize(
    ("path", "value", "complaint"),
    [
        (ROTATE, GONE, "apiKeys.rotate is gone"),
        (f"{ROTATE}/x-kind", "query", "x-kind"),
        (f"{ROTATE}/x-scope", "org:write", "x-scope"),
        (f"{ROTATE}/x-session-only", True, "refuses keys"),
        (f"{ROTATE}/x-reasons/0", GONE, "lost the reason NOT_FOUND"),
        (f"{ROTATE}/params", REVERSED, "id moved"),
        (f"{ROTATE}/params/idempotencyKey", GONE, "idempotencyKey is gone"),
        (f"{ROTATE}/params/idempotencyKey/schema/anyOf/1", GONE, "no longer takes null"),
        (f"{ROTATE}/params/id/schema/pattern", "^key_", "pattern"),
        (f"{ROTATE}/params/id/schema/enum", ["one"], "enum"),
        (f"{ROTATE}/params/+", {"name": "why", "required": True, "schema": {}}, "why is now required"),
        (f"{GRACE}/required", True, "is now required"),
        (f"{GRACE}/schema/maximum", 60, "maximum"),
        (f"{GRACE}/schema/minimum", 1, "minimum"),
        (f"{GRACE}/schema/default", 0, "default"),
        (f"{QUOTA}/properties/period/enum/0", GONE, "quota.period lost the value 'day'"),
        (f"{QUOTA}/required/+", "appliesTo", "quota.appliesTo is now required"),
        (f"{KEY}/properties/start", GONE, "apiKeys.list.result[].start is gone"),
        (f"{KEY}/properties/start/type", ["string", "null"], "may now be null"),
        (f"{KEY}/properties/totalRequests/type", "number", "may now be number"),
        (f"{KEY}/required/0", GONE, "may now be left out"),
        (
            "components/schemas/AnswerDone/properties/citations",
            GONE,
            "streamMessage.result.citations is gone",
        ),
        (f"{REASONS}/INVALID_INPUT", GONE, "INVALID_INPUT"),
        (f"{REASONS}/INVALID_INPUT/httpStatus", 422, "422"),
        ("components/errors/InvalidInput/code", -32000, "-32000"),
        ("methods/+", {"name": "apiKeys.more"}, ADDITION),
        (f"{ROTATE}/x-reasons/+", "LAST_ADMIN", ADDITION),
        (f"{ROTATE}/params/+", {"name": "why", "required": False, "schema": {}}, ADDITION),
        (f"{ROTATE}/params/id/required", False, ADDITION),
        (f"{GRACE}/schema/maximum", GONE, ADDITION),
        (f"{GRACE}/schema/type", ["number", "null"], ADDITION),
        (f"{QUOTA}/properties/period/enum/+", "week", ADDITION),
        (f"{KEY}/properties/more", {"type": "string"}, ADDITION),
        (
            f"{REASONS}/MORE",
            {"code": "BAD_REQUEST", "httpStatus": 400, "retryStrategy": "no_retry"},
            ADDITION,
        ),
    ],
)
def test_documents(path, value, complaint):
    check(openrpc_breaks, FIRST.read("openrpc.json"), path, value, complaint)


SERVE = "tenantrpc serve/flags"


@pytest.mark.parametrize(
    ("path", "value", "complaint"),
    [
        ("tenantrpc keys rotate", GONE, "keys rotate is gone"),
        ("tenantrpc orgs invite/arguments", REVERSED, "EMAIL moved"),
        ("tenantrpc backup/arguments/file", GONE, "FILE is gone"),
        ("tenantrpc backup/arguments/+", {"name": "more", "required": True}, "MORE is now required"),
        (f"{SERVE}/--workers", GONE, "--workers is gone"),
        (f"{SERVE}/--workers/max", 8, "max"),
        (f"{SERVE}/--workers/required", True, "is now required"),
        (f"{SERVE}/--port/default", 80, "default"),
        (f"{SERVE}/--port/variables", ["PORT"], "lost TENANTRPC_PORT"),
        (f"{SERVE}/--log-level/choices/0", GONE, "lost debug"),
        (f"{SERVE}/--more", {"required": True}, "--more is now required"),
        (f"{SERVE}/--more", {"required": False}, ADDITION),
        (f"{SERVE}/--workers/max", 512, ADDITION),
        (f"{SERVE}/--log-level/choices/+", "trace", ADDITION),
        ("tenantrpc more", {}, ADDITION),
    ],
)
def test_command_lines(path, value, complaint):
    check(command_breaks, FIRST.read("command-line.json"), path, value, complaint)


MORE = {"name": "more", "kind": "KEYWORD_ONLY"}


@pytest.mark.parametrize(
    ("path", "value", "complaint"),
    [
        ("Context.owner_id", GONE, "Context.owner_id is gone"),
        ("Context.collection/params", REVERSED, "(name) moved"),
        ("Context.collection/params/model/kind", "KEYWORD_ONLY", "is now KEYWORD_ONLY"),
        ("Router.query/params/errors", GONE, "(errors) is gone"),
        ("Router.query/params/+", MORE | {"required": True}, "(more) is now required"),
        ("collection.page/params/limit/default", 10, "default"),
        ("collection.get/is", "function", "was async function"),
        ("ApiError/bases", [], "lost the base Exception"),
        ("Router.query/params/+", MORE | {"required": False}, ADDITION),
        ("Context.more", {"is": "value"}, ADDITION),
    ],
)
def test_names(path, value, complaint):
    check(name_breaks, FIRST.read("exports.json"), path, value, complaint)


@pytest.mark.parametrize(
    ("path", "value", "complaint"),
    [
        ("items/0/id", GONE, "items[0].id is gone"),
        ("items/1", GONE, "had 2 items"),
        ("items", REVERSED, "items[0].id was 1"),
        ("items/0/id", True, "and is True"),
        ("scopes/0", GONE, "lost 'chat'"),
        ("scopes/+", "more", ADDITION),
        ("items/0/more", 1, ADDITION),
    ],
)
def test_answers(path, value, complaint):
    def compare(old, new):
        return answer_breaks(old, new, growing=["scopes"])

    check(compare, {"items": [{"id": 1}, {"id": 2}], "scopes": ["chat"]}, path, value, complaint)
