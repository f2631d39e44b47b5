# ruff: noqa: RUF001
import io
import random
import zipfile

import pytest
from hypothesis import given
from hypothesis import strategies as st

from schemas.source_files import FileContents
from server.bom import UNICODE_ENCODINGS
from server.services.chat.files.contents import read_contents
from server.services.chat.files.parts import MOST_CHARACTERS, split
from server.services.chat.files.refusal import Unreadable

TEXTS = {
    "en": "Refunds take five working days.\nShipping is free.",
    "de": "Rückerstattungen dauern fünf Werktage.\nDie Gebühr für größere Pakete beträgt 5 €.",
    "fr": "Le remboursement est effectué sous cinq jours ouvrés.\nL'expédition à domicile coûte très peu.",
    "pl": "Zwrot pieniędzy trwa pięć dni roboczych.\nWysyłka każdego zamówienia jest bezpłatna.",
    "ru": "Возврат денег занимает пять рабочих дней.\nДоставка бесплатна для всех заказов.",
    "el": "Η επιστροφή χρημάτων διαρκεί πέντε εργάσιμες ημέρες.\nΗ αποστολή είναι δωρεάν.",
    "tr": "İade işlemi beş iş günü sürer.\nTüm siparişlerde kargo ücretsizdir ve değişim yapılır.",
    "ar": "يستغرق استرداد الأموال خمسة أيام عمل.\nالشحن مجاني لجميع الطلبات.",
    "hi": "धनवापसी में पाँच कार्य दिवस लगते हैं।",
    "th": "การคืนเงินใช้เวลาห้าวันทำการ สินค้าทุกชิ้นจัดส่งฟรี",
    "ja": "返金には五営業日かかります。すべてのご注文は送料無料です。",
    "zh": "退款需要五个工作日。所有订单均可免费送货，欢迎随时联系我们。",
    "tw": "退款需要五個工作天。所有訂單均可免費送貨，歡迎隨時與我們聯絡。",
    "ko": "환불은 영업일 기준 오일이 걸립니다.\n모든 주문은 무료로 배송됩니다.",
}
LEGACY = [
    *[("de", "cp1252"), ("fr", "cp1252"), ("fr", "mac_roman"), ("de", "iso8859-15"), ("pl", "cp1250")],
    *[("ru", "cp1251"), ("ru", "koi8-r"), ("ru", "cp866"), ("el", "cp1253"), ("tr", "cp1254")],
    *[("ar", "cp1256"), ("th", "cp874"), ("ja", "shift_jis"), ("ja", "euc_jp"), ("ja", "iso2022_jp")],
    *[("zh", "gbk"), ("tw", "big5"), ("ko", "euc_kr")],
]


def read(raw, name="Policy.txt", encoding=None):
    return FileContents.model_validate(read_contents(raw, name, encoding))


def text_of(raw, **options):
    (part,) = read(raw, **options).parts
    return part.text


def refusal(raw, **options):
    with pytest.raises(Unreadable) as raised:
        read(raw, **options)
    return raised.value


def zipped(*names):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        for name in names:
            archive.writestr(name, "text")
    return file.getvalue()


@pytest.mark.parametrize(
    ("encoding", "mark"), [("utf-8", ""), *((name, "\ufeff") for name in UNICODE_ENCODINGS)]
)
def test_utf_8_and_unicode_with_a_mark_are_read_without_a_guess(encoding, mark):
    for text in [*TEXTS.values(), "Thanks 😀"]:
        contents = read((mark + text).encode(encoding))
        assert (contents.parts[0].text, contents.encoding, contents.warnings) == (text, encoding, [])


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_wide_unicode_with_no_mark_is_guessed(encoding):
    for text in (TEXTS[language] for language in ("en", "de", "ru", "ar", "zh", "ko")):
        contents = read(text.encode(encoding))
        assert (contents.parts[0].text, contents.encoding) == (text, encoding)
        assert contents.encoding_guessed


@pytest.mark.parametrize(("language", "encoding"), LEGACY)
def test_a_code_page_is_guessed_and_the_guess_is_shown(language, encoding):
    text = TEXTS[language]
    contents = read(text.encode(encoding))
    assert (contents.parts[0].text, contents.encoding_guessed) == (text, True)
    assert contents.encoding in contents.warnings[0]

    named = read(text.encode(encoding), encoding=encoding.upper())
    assert (named.parts[0].text, named.encoding_guessed, named.warnings) == (text, False, [])


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_long_file_is_read_though_its_only_accents_come_last(encoding):
    text = "Only plain letters here.\n" * 12_000 + "It’s “free” – at the café."
    contents = read(text.encode(encoding))
    assert "\n".join(part.text for part in contents.parts) == text


def test_a_chosen_encoding_beats_the_guess_but_not_a_mark():
    assert text_of("Привет".encode("cp1251"), encoding="latin1") == "Ïðèâåò"
    assert text_of("Привет".encode("utf-8-sig"), encoding="latin1") == "Привет"
    for name in ("klingon", "zlib", "unicode_escape", "a\0b"):
        assert "windows-1252" in refusal(b"text", encoding=name).message


@pytest.mark.parametrize(
    "raw",
    [
        b"One line.\r\nAnother one.\r\n",
        b"One line.\rAnother one.\r",
        b"\x1b[1;32mOne line.\x1b[0m\nAnother one.",
        b"One line.\r\r\nAnother one.\x1a",
        b"One\0 line.\nAnother one.",
        b"One line.\nAnother one." + b"\0" * 500,
        b"\xef\xbb\xbfOne line.\n\xef\xbb\xbfAnother one.",
        "One line.\r\nAnother one.\0\0".encode("utf-16"),
    ],
)
def test_line_ends_and_control_characters_are_tidied(raw):
    assert text_of(raw) == "One line.\nAnother one."


def test_damaged_unicode_is_refused_with_its_line():
    assert "Line 2 is not valid utf-8" in refusal(TEXTS["ru"].encode()[:-2]).message
    assert "Line 2 is not valid utf-16-le" in refusal(TEXTS["ru"].encode("utf-16")[:-1]).message
    assert "Line 1 is not valid utf-8" in refusal(TEXTS["ru"].encode("cp1251"), encoding="utf8").message


@pytest.mark.parametrize(
    ("raw", "cause", "words"),
    [
        (zipped("[Content_Types].xml", "word/document.xml"), "unsupported", "Word document"),
        (zipped("notes.txt"), "unsupported", "archive"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "unsupported", "Word or Office"),
        (rb"{\rtf1\ansi Refunds}", "unsupported", "RTF"),
        (b"\x89PNG\r\n\x1a\n", "unsupported", "image"),
        (b"\xff\xd8\xff\xe0\0\x10JFIF", "unsupported", "image"),
        (random.Random(1).randbytes(5000), "unsupported", "not text"),
        (b"\x7fELF\x02\x01\x01" + b"\0\0\0\0\x03\0>" * 40, "unsupported", "not text"),
        (b"", "empty", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty", "no text"),
        (b"a" * (MOST_CHARACTERS + 1), "too_heavy", "2,000,000 characters"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_text_is_named_whatever_the_file_is_called(raw, cause, words):
    found = refusal(raw)
    assert found.cause == cause
    assert words in found.message


def test_text_that_only_resembles_another_format_is_text():
    for text in ("A PDF starts with %PDF-1.7.", "BMW parts", "PK is short for primary key.", "MZ für Köln"):
        assert text_of(text.encode()) == text


def test_the_title_is_the_files_name():
    names = {"C:\\docs\\Refunds v1.2.MD": "Refunds v1.2", ".txt": "Untitled", "x" * 255: "x" * 180}
    assert {name: read(b"text", name).parts[0].title for name in names} == names


def test_a_long_text_is_split_before_a_heading():
    chapters = [f"# Chapter {number}\n\n" + "Refunds take a week.\n\n" * 1000 for number in range(20)]
    contents = read("".join(chapters).encode())
    assert [part.title for part in contents.parts] == ["Policy (1/3)", "Policy (2/3)", "Policy (3/3)"]
    assert all(part.text.startswith("# Chapter") for part in contents.parts)
    assert "3 sources" in contents.warnings[0]


@given(st.text("ab。.# \n", min_size=1).map(str.strip).filter(bool), st.integers(4, 30))
def test_splitting_loses_only_white_space(text, most):
    parts = split(text, most)
    assert all(0 < len(part) <= most for part in parts)
    assert "".join("".join(parts).split()) == "".join(text.split())


@given(st.binary(max_size=200), st.sampled_from([b"", b"\xff\xfe", b"%PDF-1.7\n", b"Some text "]))
def test_any_bytes_give_text_that_can_be_stored_or_a_refusal(raw, start):
    try:
        text = text_of(start + raw)
    except Unreadable as refused:
        assert refused.message
    else:
        assert text.strip()
        assert b"\0" not in text.encode()
