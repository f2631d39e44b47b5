import csv
import io
import json
from datetime import UTC
from zoneinfo import ZoneInfo

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from tenantrpc.cli.keys.key_file.rows import read_rows
from tests.support.key_tables import read

A, B = "a1" * 32, "b2" * 32
KEYS = [
    {"hash": A, "name": "Café", "rateLimitMax": 1500, "enabled": False},
    {"hash": B, "name": "Two", "rateLimitMax": 20, "enabled": True},
]
CSV = f"hash,name,rateLimitMax,enabled\n{A},Café,1500,false\n{B},Two,20,true\n"
JSON_LINES = "\n".join(json.dumps(key, ensure_ascii=False) for key in KEYS)


def read_cell(column, cell, **options):
    return read(json.dumps({"hash": A, column: cell}), **options)


@pytest.mark.parametrize(
    ("content", "lines"),
    [
        *((CSV.encode(name), [2, 3]) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *((CSV.replace(",", delimiter), [2, 3]) for delimiter in (";", "\t", "|", " , ")),
        *((CSV.replace("\n", ending), [2, 3]) for ending in ("\r\n", "\r", "\r\r\n", ",,\n")),
        ("Key\nExported, by hash\n\nsep=,\n" + CSV, [6, 7]),
        (CSV.replace("\n", "\n\n , ,,\n") + "\x1a", [4, 7]),
        (CSV.replace("hash,name,rateLimitMax", '"HASH" , Name\xa0,Rate Limit Max'), [2, 3]),
        (CSV.replace("false\n", "false\n\ufeffhash,name,rateLimitMax,enabled\n"), [2, 4]),
        (CSV.replace("1500", "1.5E+03").replace(",20,", ",20.0,").replace("false", "NO"), [2, 3]),
        (f"```csv\n{CSV}```\n", [3, 4]),
        (JSON_LINES.replace("\n", "\r\n\r\n").encode("utf-16"), [1, 3]),
        ("// exported\n" + json.dumps(KEYS, indent=2), [3, 9]),
        (json.dumps({"api_key_table": KEYS}), [1, 1]),
        (json.dumps([{"type": "header"}, {"type": "database"}, {"type": "table", "data": KEYS}]), [1, 1]),
        (CSV.replace(",", " | ").replace("\n", "\n-----+---\n", 1) + "(2 rows)\n\n", [3, 4]),
        (CSV.replace(A, "\\x" + A).replace(B, "0x" + B), [2, 3]),
        (json.dumps({"meta": {}, "data": KEYS}, indent=2), [4, 10]),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(content, lines):
    reader = read(content)
    assert (reader.faults, reader.keys, reader.lines) == ([], KEYS, lines)


def test_a_code_page_is_not_guessed():
    assert read(CSV.encode("cp1252"), "cp1252").keys == KEYS
    ((line, _, message),) = read(CSV.encode("cp1252")).faults
    assert (line, "--encoding" in message) == (2, True)


def test_an_unkey_export():
    header = (
        "id,key_auth_id,hash,start,owner_id,name,meta,expires,deleted_at_m,ratelimit_limit,ratelimit_duration"
    )
    reader = read(
        f'{header},remaining_requests\nkey_1,ks_1,{A},sk_4f,user_7,NULL,"{{""plan"":""pro""}}",\\N,NULL,10,60000,\n'
        f"key_2,ks_1,{B},sk_9a,,Gone,,,1701425400000,,,5\n"
    )
    assert (reader.faults, reader.skipped_lines) == ([], [3])
    assert reader.keys == [
        {
            "hash": A,
            "start": "sk_4f",
            "name": "sk_4f",
            "metadata": {"ownerId": "user_7", "plan": "pro"},
            "expiresAt": None,
            "rateLimitMax": 10,
            "rateLimitTimeWindow": 60_000,
        }
    ]


@pytest.mark.parametrize(
    ("column", "cell", "value"),
    [
        *(("scopes", cell, ["a:b", "a:c"]) for cell in ("a:b a:c", "a:b, a:c", "{a:b,a:c}", '["a:b","a:c"]')),
        ("scopes", {"a": ["b", "c"]}, ["a:b", "a:c"]),
        ("scopes", "[]", []),
        ("allowedIps", '{"10.0.0.0/8",::1}', ["10.0.0.0/8", "::1"]),
        ("expiresAt", "infinity", None),
        *(("rateLimitTimeWindow", cell, 3_600_000) for cell in ("1h", "3,600,000", "3 600 000", 3.6e6)),
        ("metadata", json.dumps('{"a": 1}'), {"a": 1}),
        ("environment", " LIVE ", "live"),
        ("name", 7, "7"),
    ],
)
def test_cells(column, cell, value):
    reader = read_cell(column, cell)
    assert (reader.faults, reader.keys[0][column]) == ([], value)


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ("2030-01-31T09:00:00Z", {"zone": ZoneInfo("Asia/Tokyo")}),
        ("2030-01-31 10:00:00.000+01", {}),
        ("2030-01-31 09:00:00 +0000 UTC", {}),
        ("Thu, 31 Jan 2030 09:00:00 GMT", {}),
        ("Thu Jan 31 2030 10:00:00 GMT+0100 (Central European Time)", {}),
        ("1896080400", {}),
        (1896080400000, {}),
        ({"$date": {"$numberLong": "1896080400000"}}, {}),
        ("31.01.2030 09:00", {"zone": UTC}),
        ("1/31/2030 4:00 AM", {"zone": ZoneInfo("America/New_York")}),
        ("January 31, 2030 at 6:00 pm", {"zone": ZoneInfo("Asia/Tokyo")}),
        ("2030/01/31", {"zone": ZoneInfo("America/Anchorage")}),
    ],
)
def test_times(cell, options):
    assert read_cell("expires", cell, **options).keys[0]["expiresAt"] == "2030-01-31T09:00:00.000Z"


@pytest.mark.parametrize(
    ("column", "cell", "options", "cause"),
    [
        ("expires", "01/02/2030", {"zone": UTC}, "--date-order"),
        ("expires", "13/02/2030", {"zone": UTC, "date_order": "mdy"}, "not a time that exists"),
        ("expires", "01/02/30", {"zone": UTC, "date_order": "dmy"}, "two digits"),
        ("expires", "2030-01-31 09:00", {}, "--timezone"),
        ("expires", "2030-01-31 09:00 IST", {"zone": UTC}, "can be read"),
        ("expires", "2030-10-27 02:30", {"zone": ZoneInfo("Europe/Berlin")}, "change of the clocks"),
        ("expires", "47514", {"zone": UTC}, "not Unix seconds"),
        ("rateLimitMax", "1,500", {}, "decimal or thousands"),
        ("rateLimitTimeWindow", "60", {}, "milliseconds"),
        ("enabled", "maybe", {}, "true or false"),
        ("metadata", "{plan: pro}", {}, "valid JSON"),
        ("remaining", "some", {}, "whole number"),
        ("status", "pending", {}, "whether the key works"),
        ("Valid until", "2030-01-31", {}, "may end or narrow"),
        ("Created by", "Billing", {}, "--ignore-column createdby"),
        ("token", A, {}, "may be the secret"),
        ("key", "s" * 43, {}, "may be the secret"),
        ("keyHash", B, {}, "gives hash too"),
    ],
)
def test_an_unclear_cell_is_refused_by_column_and_cause(column, cell, options, cause):
    (fault,) = read_cell(column, cell, **options).faults
    assert (fault.line, fault.column, cause in fault.message) == (1, column, True)
    assert read_cell(column, cell, ignored=[column]).faults == []


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        (f"{A},no header\n", 1, "no header"),
        (b"PK\x03\x04", 1, "workbook"),
        (f'hash,name\n{A},"open\n{B},next\n', 2, "quotes"),
        (f"hash,name,expires\n{A},short\n{B},cut o", 3, "ends inside this row"),
        (f"hash,name\n{A},Billing, EU\n", 2, "no heading"),
        (f"hash\n{A}\n\n{A.upper()}\n", 4, "also on line 2"),
        ("hash\nsk_a_real_secret\n", 2, "SHA-256"),
        (f"hash,start\n{A},a1a1a1\n", 2, "not a hash"),
        (JSON_LINES[:-1], 2, "not valid JSON"),
        (f'[{{"hash": "{A}"}}, 5]', 1, "Item 2"),
    ],
)
def test_a_bad_file_is_refused_by_line_and_cause(content, line, cause):
    (fault,) = read(content).faults
    assert (fault.line, cause in fault.message) == (line, True)
    assert not any(secret in fault.message for secret in (A, "sk_a_real_secret"))


@given(st.lists(st.text('a" ,;\n|', min_size=1).map("<{}>".format), min_size=1), st.sampled_from(",;\t|"))
def test_what_a_csv_writer_wrote_comes_back(names, delimiter):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter).writerows([("name", "hash"), *((name, A) for name in names)])
    assert [row.cells[0][1] for row in read_rows(file.getvalue().encode())] == names


@given(
    st.sampled_from(
        ["expires", "scopes", "rateLimitTimeWindow", "metadata", "quota", "ownerId", "start", ""]
    ),
    st.text('0123456789:-/. TZ+[]{}"ea\0\ud800') | st.floats() | st.integers() | st.lists(st.none()),
)
@example("expires", "0001-01-01T00:00:00+01:00")
@example("start", [1, 2, 3, 4])
def test_any_cell_gives_a_key_that_can_be_sent_or_a_fault(column, cell):
    reader = read_cell(column, cell)
    assert reader.faults or json.dumps(reader.keys, allow_nan=False, ensure_ascii=False).encode()
