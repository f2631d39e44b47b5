"""What the columns of other systems come to, and that none is lost to advice or to a flag."""

import base64
import json
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.key_tables import (
    PAST,
    better_auth,
    litellm,
    mysql_batch,
    postgres_csv,
    postgres_text,
    read,
    sanctum,
    unkey,
)

HASH = "a1" * 32
SYSTEMS = [better_auth, unkey, litellm, sanctum]


def own(**rows):
    return [{"hash": HASH} | row for row in rows.values()]


def read_one(system, cells, **options):
    return read(json.dumps(system(one=cells)), **options)


def key_of(system, cells, **options):
    reader = read_one(system, cells, **options)
    assert reader.faults == []
    return reader.keys[0] if reader.keys else None


def printed(reader):
    return "\n".join([*map(str, reader.faults), *reader.summary.as_text(1)])


def renamed(rows, rename):
    return [{rename(name): cell for name, cell in row.items()} for row in rows]


def snake_case(rows):
    return postgres_csv(renamed(rows, lambda name: re.sub("[A-Z]", r"_\g<0>", name).lower()))


def camel_case(rows):
    return json.dumps(renamed(rows, lambda name: re.sub("_(.)", lambda found: found[1].upper(), name)))


def sqlite_json(rows):
    def cell(value):
        if isinstance(value, bool):
            return int(value)
        return json.dumps(value) if isinstance(value, dict | list) else value

    return json.dumps([{name: cell(value) for name, value in row.items()} for row in rows])


@pytest.mark.parametrize(
    "write", [postgres_csv, postgres_text, mysql_batch, sqlite_json, snake_case, camel_case]
)
@pytest.mark.parametrize(
    "rows",
    [
        better_auth(a={"permissions": {"f": ["r"]}, "remaining": 3}, b={"enabled": False, "expiresAt": PAST}),
        unkey(a={"meta": {"path": 'C:\\n "x"'}}, b={"remaining_requests": 2, "refill_amount": 9}),
        litellm(
            a={"blocked": True, "rpm_limit": 4, "tpm_limit": 9},
            b={"blocked": False, "models": ["m"], "expires": PAST},
        ),
        sanctum(a={"abilities": ["a:b"], "name": '"Quoted\tname'}, b={"abilities": ["*"]}),
    ],
)
def test_a_table_reads_the_same_from_every_database(rows, write):
    reader, reference = read(write(rows)), read(json.dumps(rows))
    assert (reader.faults, len(reader.keys), reader.keys) == ([], 2, reference.keys)
    assert reader.summary.system == reference.summary.system is not None


@given(st.text('aN\\" \t\n,', min_size=1).map("<{}>".format), st.sampled_from([mysql_batch, postgres_text]))
def test_what_a_database_dumped_comes_back(text, write):
    (key,) = read(write(unkey(one={"name": text, "meta": {"text": text}}))).keys
    assert (key["name"], key["metadata"]) == (text, {"text": text})


def test_a_tab_separated_file_of_no_known_system_keeps_its_backslashes():
    assert read(f"hash\tname\tstart\n{HASH}\tC:\\temp\tNULL\n").keys[0]["name"] == "C:\\temp"


@pytest.mark.parametrize(
    ("system", "cells", "settings"),
    [
        (better_auth, {"rateLimitTimeWindow": 250}, {"rateLimitTimeWindow": 1000}),
        (better_auth, {"rateLimitMax": 0, "rateLimitEnabled": False}, {"enabled": True}),
        (better_auth, {"refillAmount": 5, "refillInterval": 1000}, {"quota": None, "extraWindows": None}),
        (
            better_auth,
            {"remaining": 2, "refillAmount": 5, "refillInterval": 10**12},
            {"quota": {"max": 2, "period": "lifetime"}},
        ),
        (
            unkey,
            {"ratelimit_limit": 10, "ratelimit_refill_rate": 2, "ratelimit_refill_interval": 1000},
            {"rateLimitMax": 10, "rateLimitTimeWindow": 5000},
        ),
        (
            unkey,
            {"remaining_requests": 2, "refill_amount": 5, "refill_interval": "monthly"},
            {"quota": {"max": 5, "period": "month"}, "remaining": 2},
        ),
        (unkey, {"environment": "Production"}, {"environment": "live"}),
        (unkey, {"name": "n" * 256, "start": "s" * 30}, {"name": "n" * 200, "start": "s" * 24}),
        (
            litellm,
            {"metadata": {"logging": [{"secret": "s"}], "guardrails": ["pii"], "app": "a"}},
            {"metadata": {"app": "a", "unenforced": {"guardrails": ["pii"]}}},
        ),
        (litellm, {"permissions": {"keys": ["write"]}}, {"scopes": None}),
        (sanctum, {"id": 7.0}, {"tokenId": "7"}),
        (sanctum, {"abilities": ["*", "a:b"]}, {"scopes": ["a:b"]}),
        (sanctum, {"abilities": '{"read only",a:b}'}, {"scopes": ["a:b"]}),
        (sanctum, {"abilities": ["*"], "role": "admin"}, {"role": None, "scopes": None}),
        (own, {"permissions": {"keys": ["write"]}}, {"scopes": []}),
        (own, {"permissions": "keys:write"}, {"scopes": ["keys:write"]}),
        (own, {"scopes": "*", "role": "admin"}, {"scopes": ["*"], "role": "admin"}),
        (own, {"remaining": 4, "quota": {"max": 9, "period": "day"}}, {"remaining": 4}),
        (own, {"status": "Active", "is_revoked": "f", "active": 1}, {"enabled": None}),
    ],
)
def test_settings(system, cells, settings):
    key = key_of(system, cells)
    assert {name: key.get(name) for name in settings} == settings


def test_a_star_is_granted_only_to_an_admin_and_when_asked_for():
    assert "scopes" not in key_of(sanctum, {"abilities": ["*"]}, allow_built_in=True)
    key = key_of(sanctum, {"abilities": ["*"], "role": "admin"}, allow_built_in=True)
    assert (key["role"], key["scopes"]) == ("admin", ["*"])


@pytest.mark.parametrize(
    ("system", "cells"),
    [
        (better_auth, {"remaining": 0}),
        (better_auth, {"remaining": -1}),
        (better_auth, {"banned": True}),
        (unkey, {"remaining_requests": 0}),
        (litellm, {"blocked": "t"}),
        (litellm, {"rpm_limit": 0}),
        (litellm, {"max_parallel_requests": 0}),
        (litellm, {"max_budget": "1e-05", "spend": "0.00001"}),
        *((own, {column: "yes"}) for column in ("blocked", "Is Disabled", "revoked", "suspended", "expired")),
        *((own, {"status": word}) for word in ("REVOKED", "inactive", "expired")),
        (own, {"is_active": 0}),
        (own, {"disabled_at": PAST}),
        (own, {"remaining": 0}),
    ],
)
@pytest.mark.parametrize("ignoring", [False, True])
def test_a_dead_key_stays_dead_even_if_its_column_is_ignored(system, cells, ignoring):
    key = key_of(system, cells, ignored=list(cells) if ignoring else [])
    assert key is None or key["enabled"] is False


def test_a_blank_is_off_where_other_rows_are_active():
    keys = read(f"hash,active\n{HASH},1\n{'b2' * 32},\n").keys
    assert [key.get("enabled", True) for key in keys] == [True, False]


def test_an_ignored_limit_is_dropped_and_the_summary_says_so():
    reader = read_one(better_auth, {"remaining": 5}, ignored=["remaining"])
    assert "quota" not in reader.keys[0]
    assert "remaining is ignored, so keys may be wider" in printed(reader)


def test_keys_of_several_apis_are_reported():
    assert "more than one key_auth_id" in printed(read(json.dumps(unkey(a={}, b={"key_auth_id": "ks_2"}))))
    assert "more than one" not in printed(read(json.dumps(unkey(a={}, b={}))))


@pytest.mark.parametrize("system", [own, *SYSTEMS])
@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("valid_until", [PAST]),
        ("ip_whitelist", ["10.0.0.1"]),
        ("credits", [0]),
        ("gesperrt", ["ja"]),
        ("tier", ["free"]),
        ("created_for_domain", ["example.com"]),
        ("notes", ["For the billing job", "Revoked after a leak"]),
        ("label", ["CI", "read-only"]),
        ("comment", [True]),
    ],
)
def test_a_column_that_may_restrict_stops_the_import_and_is_never_to_be_dropped(system, column, values):
    rows = system(**{f"row{index}": {column: value} for index, value in enumerate(values)})
    text = json.dumps(rows).replace(HASH, "b2" * 32, 1)
    (fault,) = read(text).faults
    assert (fault.column, re.search("ignore|drop|remove", fault.message, re.I)) == (column, None)
    reader = read(text, disable_unenforced=True)
    assert (reader.faults, {key["enabled"] for key in reader.keys}) == ([], {False})


def test_a_known_table_drops_a_harmless_column_of_its_own_accord():
    reader = read_one(sanctum, {"description": "For the billing job"})
    assert (reader.faults, "description." in printed(reader)) == ([], True)


def test_a_restriction_that_cannot_be_kept_can_disable_its_key():
    rows = litellm(narrow={"allowed_routes": "{/health}"}, free={})
    keys = read(json.dumps(rows), disable_unenforced=True).keys
    assert [key.get("enabled", True) for key in keys] == [False, True]


@given(
    st.randoms(use_true_random=True).map(lambda random: random.randbytes(32)),
    st.sampled_from([bytes.hex, lambda raw: base64.urlsafe_b64encode(raw).decode()]),
    st.sampled_from(SYSTEMS),
)
def test_a_secret_in_the_wrong_place_is_not_printed(raw, encode, system):
    secret = encode(raw)
    (row,) = system(one={})
    for cells in (dict.fromkeys(row, secret), {secret: 1}, {"abilities": [f"{secret} x"], "status": secret}):
        reader = read_one(system, cells)
        assert reader.faults or reader.skipped_lines
        assert secret[:16] not in printed(reader)


_CELLS = st.one_of(
    st.text('0123456789-.,e[]{}"*t\\ ', max_size=8),
    st.sampled_from([PAST, "daily", "9999-12-31 23:59:59", [[]], {"a": None}]),
    st.integers(-2, 10**19),
    st.floats(),
    st.booleans(),
)


@given(st.sampled_from(SYSTEMS), st.data(), st.none() | st.integers(1, 10**15))
def test_any_row_gives_a_key_that_can_be_sent_or_a_fault(system, data, max_age):
    columns = [*system(one={})[0], "quota", "extraWindows", "remaining", "refill_interval", "role"]
    reader = read_one(
        system, data.draw(st.dictionaries(st.sampled_from(columns), _CELLS, max_size=4)), max_age=max_age
    )
    assert reader.faults or json.dumps(reader.keys, allow_nan=False)


@given(st.integers(1, 10**6), st.integers(1, 10**6), st.integers(1, 10**4))
def test_a_token_bucket_never_becomes_looser(size, interval, refill):
    cells = {"ratelimit_limit": size, "ratelimit_refill_rate": refill, "ratelimit_refill_interval": interval}
    reader = read_one(unkey, cells)
    key = reader.keys[0]
    assert key["rateLimitMax"] == size
    assert size * interval <= refill * key["rateLimitTimeWindow"] or "looser" in printed(reader)
