from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import given
from hypothesis import strategies as st

from schemas.base import format_time
from schemas.errors import ApiError
from server.transports import superjson
from tests.support.chat import QUESTION, new_chat
from tests.support.strategies import json_values


@pytest.fixture
def server(shared_server):
    return shared_server


@pytest.mark.parametrize("sent", ['{"json":{"limit":1}}', '{"limit":1}'])
async def test_input_may_be_wrapped_or_bare_and_a_query_may_come_by_post(admin, sent):
    await admin.new_key()
    for response in [
        await admin.request("GET", "/api/trpc/apiKeys.list", params={"input": sent}),
        await admin.request("POST", "/api/trpc/apiKeys.list", data=sent),
    ]:
        data = (await response.json())["result"]["data"]
        assert [key["id"] for key in data["json"]] == [admin.id]
        assert data["meta"]["values"]["0.createdAt"] == ["Date"]


async def test_one_error_body_serves_stock_and_hand_written_clients(admin):
    key = await admin.new_key(rateLimitMax=1)
    forbidden = (await (await key.request("GET", "/api/trpc/members.list")).json())["error"]
    assert (forbidden["code"], forbidden["json"]["code"]) == ("FORBIDDEN", -32003)
    await key.call("auth.whoami")
    response = await key.request("GET", "/api/trpc/auth.whoami")
    error = (await response.json())["error"]
    assert (response.status, error["code"], error["json"]["code"]) == (429, "RATE_LIMIT_EXCEEDED", -32029)
    assert error["data"] == error["json"]["data"]
    assert (
        error["data"].items() >= {"code": "TOO_MANY_REQUESTS", "remaining": 0, "path": "auth.whoami"}.items()
    )


@pytest.mark.parametrize(
    ("path", "status", "code"),
    [
        ("persona.create?input={}", 405, -32005),
        ("no.such", 404, -32004),
        ("", 404, -32004),
        ("persona.get?input={}", 400, -32600),
        ("persona.get?input=5", 400, -32600),
        ("persona.get?input={", 400, -32700),
        ("persona.get?batch=1&input=[]", 400, -32600),
    ],
)
async def test_errors_have_trpcs_numbers_and_their_own_status(admin, path, status, code):
    response = await admin.request("GET", f"/trpc/{path}")
    assert (response.status, (await response.json())["error"]["code"]) == (status, code)


async def test_a_batch_has_its_calls_shared_status_or_207(admin):
    for client, names, status in [
        (admin, "auth.whoami,auth.whoami", 200),
        (admin, "auth.whoami,no.such", 207),
        (admin.but(key=None), "auth.whoami,no.such", 401),
    ]:
        response = await client.request("GET", f"/trpc/{names}?batch=1")
        assert (response.status, len(await response.json())) == (status, 2)


async def test_a_streamed_batch_has_the_rate_headers(admin):
    path = "/trpc/auth.whoami,auth.whoami?batch=1"
    response = await admin.request("GET", path, headers={"trpc-accept": "application/jsonl"})
    assert response.headers["X-RateLimit-Remaining"] == "998"
    assert "X-Request-ID" in response.headers
    assert response.headers["Cache-Control"] == "no-store"


async def test_accept_asks_for_lines_only_in_a_batch(admin):
    response = await admin.request("GET", "/trpc/auth.whoami/", headers={"Accept": "application/jsonl"})
    assert (await response.json())["result"]["data"]["keyId"] == admin.id


async def test_a_name_with_another_separator_is_limited_as_its_procedure(admin):
    key = await admin.new_key(quota={"max": 2, "period": "month", "appliesTo": "persona.list"})
    names = ["persona~list", "persona-list", "persona_list", "members~list", "no~such"]
    assert [(await key.request("GET", f"/trpc/{name}")).status for name in names] == [200, 200, 429, 403, 404]


@pytest.mark.parametrize("parameter", ["lastEventId", "Last-Event-Id", "evs_last_event_id"])
async def test_a_last_event_id_in_the_query_resumes_and_is_newer_than_the_inputs(admin, parameter):
    chat = await new_chat(admin)
    first = await chat.streamed()
    sent = {"sessionId": chat.id, "message": QUESTION, "lastEventId": first.last_id.split("-")[0] + "-0"}
    response = await admin.post(sent, f"/trpc/chat.streamMessage?{parameter}={first.last_id}")
    assert (await response.text()).endswith("data: {}\n\nevent: return\ndata: \n\n")
    assert len(await chat.said()) == 2


_leaves = [st.none(), st.text(max_size=2), st.integers(), st.integers(-9, 9), st.datetimes(), st.booleans()]
_names = st.sampled_from(["a", "b.c", "constructor"])
_columns = st.sampled_from(
    [
        *_leaves,
        st.none() | st.datetimes(),
        *(st.lists(leaf, max_size=2) for leaf in _leaves),
        *(st.dictionaries(_names, leaf) for leaf in _leaves),
    ]
)


@given(
    st.dictionaries(_names, _columns).flatmap(
        lambda columns: st.lists(st.fixed_dictionaries(columns), min_size=8, max_size=9)
    )
)
def test_superjson_marks_a_list_of_records_as_it_would_each_record(records):
    alone = [superjson.serialize(record) for record in records]
    together = superjson.serialize(records)
    assert together["json"] == [each["json"] for each in alone]
    assert together.get("meta", {}).get("values", {}) == {
        f"{at}.{path}": kind
        for at, each in enumerate(alone)
        for path, kind in each.get("meta", {}).get("values", {}).items()
    }


@given(
    st.datetimes(
        datetime(1, 1, 2),  # noqa: DTZ001
        datetime(9999, 12, 30),  # noqa: DTZ001
        timezones=st.sampled_from([None, UTC, timezone(timedelta(hours=-3)), timezone(timedelta(seconds=9))]),
    )
)
def test_a_time_is_written_in_utc_to_the_millisecond(moment):
    utc = moment.astimezone(UTC) if moment.tzinfo else moment
    assert format_time(moment) == f"{utc.year:04}-{utc:%m-%dT%H:%M:%S}.{utc.microsecond // 1000:03}Z"


def test_superjson_restores_what_lies_within_sets_and_maps():
    payload = {"json": [["k", ["7"]]], "meta": {"values": ["map", {"0.1": ["set", {"0": ["bigint"]}]}]}}
    assert superjson.deserialize(payload) == {"k": [7]}


def test_superjson_stops_at_the_first_step_that_its_json_lacks():
    with pytest.raises(ApiError, match="does not fit"):
        superjson.deserialize({"json": {}, "meta": {"values": {"." * 100_000: dict.fromkeys("abc")}}})


def test_superjson_paths_unescape_dots_and_backslashes():
    payload = {
        "json": {"a.b": None, "c\\": {"n": "12", "gone": None}},
        "meta": {"values": {"a\\.b": ["undefined"], "c\\\\.n": ["bigint"], "c\\\\.gone": ["undefined"]}},
    }
    assert superjson.deserialize(payload) == {"c\\": {"n": 12}}


@given(
    json_values,
    json_values
    | st.dictionaries(
        st.sampled_from(["0", "a", "a.0"]),
        st.sampled_from([["undefined"], ["bigint"], ["map"], [], ["set", 1]]),
    ),
)
def test_any_meta_is_read_or_refused_as_a_bad_request(value, annotations):
    try:
        superjson.deserialize({"json": value, "meta": {"values": annotations}})
    except ApiError as error:
        assert error.kind.http_status == 400


@given(json_values, json_values | st.dictionaries(st.just("a"), st.lists(st.sampled_from(["0", "a", "a.0"]))))
def test_any_table_of_repeats_is_read_or_refused_as_a_bad_request(value, repeats):
    try:
        assert superjson.deserialize({"json": value, "meta": {"referentialEqualities": repeats}}) == value
    except ApiError as error:
        assert error.kind.http_status == 400
