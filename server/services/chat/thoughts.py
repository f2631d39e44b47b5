"""Takes a reasoning model's thoughts out of its answer, where it writes them between `<think>` tags.

`<thinking>` and `<thought>` count too. Thoughts in `reasoning_content`, in `reasoning`, or in the parts of a
`content` list that are not text never get here: `replies.py` leaves them out.
"""

import re

_MARK = re.compile(r"```|</?(?:think|thinking|thought)>")
# The end of a text that may yet become a tag, or whose next word is needed to judge one.
_UNFINISHED_TAG = re.compile(r"</?[a-z]{0,8}(?:> ?)?\Z")
_LONGEST_TAG = len("</thinking> ")
_SENTENCE_GOES_ON = re.compile(" [a-z]")
# What no answer starts with, and what a thought after part of an answer does start with.
_AFTER_MENTION = re.compile("[.,;:)`\u3001\u3002\uff09\uff0c]")
_THOUGHT_STARTS = re.compile(r"[\r\n\w]")
_COLONS = (":", "\uff1a")
_BOTH_NAMED = re.compile(r"<[a-z]+> (?:and|or) ")
# What a thought ends with. A tag that is only spoken of follows a space, a quote or a word of Chinese.
_LAST_OF_THOUGHT = re.compile("[\na-zA-Z0-9.!?)\u2026\u3002\uff01\uff1f]")


class ThoughtFilter:
    """Is fed a model's text in pieces, and finds the same answer wherever they were cut.

    A tag opens a thought at the start of a line, outside a code block. Anywhere else it is text,
    and so is one that a colon introduces as an example.
    Some chat templates write the opening tag themselves, so the text begins inside a thought. `thinks_first`
    says so. Without it, that shows only at the closing tag, and what was passed on by then is `retracted`.
    """

    def __init__(self, *, thinks_first: bool = False) -> None:
        self.retracted = 0
        """How many characters were passed on that turned out to be a thought."""
        self._answer: list[str] = []
        self._passed = 0
        self._is_blank = True
        self._unread = ""
        self._previous = "\n"
        self._follows_colon = False
        self._in_code = False
        self._follows_thought = False
        self._has_met_tag = thinks_first
        self._thought: list[str] = []
        self._closing_tag = "</think>" if thinks_first else None
        self._may_be_answer = thinks_first

    @property
    def answer(self) -> str:
        return "".join(self._answer)

    def feed(self, piece: str) -> str:
        """Return the next piece of the answer, which may be empty."""
        text = self._unread + piece
        tag = _UNFINISHED_TAG.search(text, max(0, len(text) - _LONGEST_TAG))
        unfinished_fence = (len(text) - len(text.rstrip("`"))) % 3
        self._read(text, tag.start() if tag else len(text) - unfinished_fence)
        return self._pass_on()

    def finish(self, *, truncated: bool) -> str:
        """Return the last piece of the answer."""
        self._read(self._unread, len(self._unread))
        if self._closing_tag and self._may_be_answer and not truncated:
            text, self._closing_tag = "".join(self._thought), None
            self._keep(text)
        return self._pass_on()

    def _pass_on(self) -> str:
        if self._is_blank:
            return ""
        first, self._passed = self._passed, len(self._answer)
        return "".join(self._answer[first:])

    def _read(self, text: str, end: int) -> None:
        start = 0
        for mark in _MARK.finditer(text, 0, end):
            self._keep(text[start : mark.start()])
            start = mark.end()
            self._meet(mark[0], text[start : start + 2])
        self._keep(text[start:end])
        self._unread = text[end:]

    def _meet(self, mark: str, following: str) -> None:
        in_sentence = bool(_SENTENCE_GOES_ON.match(following))
        if self._closing_tag:
            is_quoted = self._previous in "`\"'" and following.startswith(self._previous)
            if (
                mark == self._closing_tag
                and not is_quoted
                and not _BOTH_NAMED.fullmatch("".join(self._thought))
            ):
                self._close()
            else:
                self._keep(mark)
        elif mark == "```" or self._in_code:
            self._in_code ^= mark == "```"
            self._has_met_tag |= mark == "<think>"
            self._keep(mark)
        elif mark.startswith("</"):
            is_mentioned = in_sentence or self._follows_colon or _AFTER_MENTION.match(following)
            may_close = mark == "</think>" and not self._has_met_tag
            if may_close and not is_mentioned and _LAST_OF_THOUGHT.match(self._previous):
                self.retracted = sum(map(len, self._answer[: self._passed]))
                self._answer, self._passed, self._is_blank = [], 0, True
                self._close()
            else:
                self._keep(mark)
        else:
            self._has_met_tag = True
            stands_apart = self._previous == "\n" and not self._follows_colon
            if self._is_blank or (stands_apart and _THOUGHT_STARTS.match(following)):
                self._closing_tag = f"</{mark[1:]}"
                # If it is never closed, the tag was the subject of the answer.
                self._may_be_answer = in_sentence or not self._is_blank
            self._keep(mark)

    def _close(self) -> None:
        self._closing_tag, self._thought, self._previous = None, [], "\n"
        self._has_met_tag = self._follows_thought = True
        if self._is_blank:
            self._answer = []

    def _keep(self, text: str) -> None:
        if self._follows_thought and not self._closing_tag:
            text = text.lstrip()
        if not text:
            return
        self._previous = text[-1]
        if self._closing_tag:
            self._thought.append(text)
        else:
            self._answer.append(text)
            self._follows_thought = False
            if not text.isspace():
                self._follows_colon = text.rstrip().endswith(_COLONS)
            self._is_blank = self._is_blank and text.isspace()
