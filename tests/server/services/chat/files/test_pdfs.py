# ruff: noqa: RUF001
import pytest

from server.services.chat.files.contents import read_contents
from server.services.chat.files.refusal import Unreadable
from tests.support.pdfs import PICTURE, UNMAPPED, lines, locked, pdf

POLICY = "Refunds take five working days."
PRINTED = [
    "The office finds efficient workflows, and a well-known inter\xadna\xadtion\xadal\xadiza\xadtion rule "
    "applies to extra\xadordi\xadnari\xadly dif\xadfi\xadcult self-service cases.",
    "Rückerstattungen dauern fünf Werktage, und die Zah\xadlun\xadgen wer\xadden ge\xadprüft.",
    "Возврат денег занимает пять рабочих дней. Доставка бесплатна для всех заказов.",
    "Η επιστροφή χρημάτων διαρκεί πέντε εργάσιμες ημέρες για κάθε παραγγελία.",
    "يستغرق استرداد الأموال خمسة أيام عمل. لا توجد رسوم على الطلبات فوق 50 دولار في متجر Acme كل يوم.",
    "החזר כספי אורך חמישה ימי עבודה. המשלוח חינם (לכל ההזמנות) מעל 50 שקל באתר Acme בכל יום.",
    "The Hebrew greeting שלום עולם is also used when people part, as in this sentence.",
]


def read(raw):
    return read_contents(raw, "Policy.pdf", None)


def text_of(raw):
    return read(raw)["parts"][0]["text"]


async def test_what_chromium_prints_reads_as_it_was_written(chromium):
    paragraphs = "".join(f"<p dir=auto>{text}</p>" for text in PRINTED)
    page = await chromium.new_page()
    for width in (260, 330, 420):
        style = f"width: {width}px; font-family: 'DejaVu Serif', 'DejaVu Sans'"
        await page.set_content(f'<body style="{style}">{paragraphs}')
        found = text_of(await page.pdf()).split("\n\n")
        assert [each.split() for each in found] == [each.replace("\xad", "").split() for each in PRINTED]


@pytest.mark.parametrize(
    ("first", "second", "mended"),
    [
        ("We send every reim-", "bursement by post.", "We send every reimbursement by post."),
        (
            "Use e-mail, since an e-",
            "mail is free of charge.",
            "Use e-mail, since an e-mail is free of charge.",
        ),
        ("We ship to Baden-", "Württemberg by post.", "We ship to Baden-Württemberg by post."),
        ("It takes about 10-", "12 days by post.", "It takes about 10-12 days by post."),
        ("Refunds take five", "working days.", POLICY),
        ("Send us these:", "1. The receipt", "Send us these:\n1. The receipt"),
    ],
)
def test_lines_are_joined(first, second, mended):
    assert text_of(pdf(lines(first, second))) == mended


def test_pages_with_no_text_are_left_out_and_named():
    stamped = PICTURE + b" " + lines("Scanned page 3")
    contents = read(pdf(lines(POLICY), PICTURE, stamped, b"", UNMAPPED, PICTURE, lines("The end.")))
    assert (contents["parts"][0]["text"], contents["pages"]) == (f"{POLICY}\n\nThe end.", 7)
    scanned, unmapped = contents["warnings"]
    assert scanned == "Left out as scanned, with no text to read: pages 2-3, 6."
    assert unmapped.endswith("letters they draw: page 5.")


def test_a_scan_with_recognized_text_is_read():
    assert POLICY in text_of(pdf(PICTURE + b" 3 Tr " + lines(*[POLICY] * 5)))


@pytest.mark.parametrize("algorithm", ["RC4-128", "AES-128", "AES-256"])
def test_only_a_password_to_open_it_locks_a_pdf(algorithm):
    plain = pdf(lines(POLICY))
    assert text_of(locked(plain, user_password="", algorithm=algorithm)) == POLICY
    with pytest.raises(Unreadable, match="locked with a password") as raised:
        read(locked(plain, user_password="open sesame", algorithm=algorithm))
    assert raised.value.cause == "locked"


REFUSED = {
    "scanned": (pdf(PICTURE, b"", PICTURE), "scanned", "OCR"),
    "no map to characters": (pdf(UNMAPPED), "unmapped", "fonts"),
    "blank": (pdf(b""), "empty", "no text"),
    "cut short": (pdf(lines(POLICY))[:300], "damaged", "cut short"),
    "an error page": (b"<html>Not found</html>", "damaged", "is not one"),
    "pages in a circle": (pdf(lines(POLICY), kids=b"2 0 R"), "damaged", "damaged"),
    "too many pages": (pdf(*[b""] * 2001), "too_heavy", "2,001 pages, and the limit is 2,000"),
}


@pytest.mark.parametrize("kind", REFUSED)
def test_a_pdf_with_no_text_is_refused_with_its_cause(kind):
    raw, cause, words = REFUSED[kind]
    with pytest.raises(Unreadable, match=words) as raised:
        read(raw)
    assert raised.value.cause == cause


def test_a_form_that_draws_itself_ends():
    assert POLICY in text_of(pdf(lines(POLICY) + b" /Form Do", form=b"/Form Do"))
