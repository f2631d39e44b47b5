"""What a message costs, over the wire, in a persona of 10,000 passages.

Times are in milliseconds: the median, the 95th percentile, and in brackets the server's mean processor time.
"""

import itertools
import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median, quantiles
from typing import Any

import psutil

from benchmarks import stage

_PASSAGES = 10_000
_WORDS = 50_000
_MESSAGES_A_ROUND = 20


class Persona:
    """A new persona, and one conversation with it."""

    def __init__(self, server: stage.Service, caller: str) -> None:
        self._call = partial(server.call, caller)
        key = self.call("apiKeys.create", name="Chat", role="admin", scopes=["*"], rateLimitEnabled=False)
        self._call = partial(server.call, f"{key['key']} {caller.split()[1]}")
        self.id = self.call("persona.create", name="Benchmark")["id"]
        self._session = self.call("chat.createSession", personaId=self.id)["id"]

    def call(self, method: str, **params: Any) -> Any:
        status, result = self._call(method, **params)
        if status != 200:
            raise RuntimeError(f"{method} gave {status}")
        return result

    def add(self, title: str, text: str) -> str:
        return str(self.call("sources.create", personaId=self.id, title=title, text=text)["id"])

    def ask(self, message: str) -> list[str]:
        """The ids of the cited sources."""
        answer = self.call("chat.sendMessage", sessionId=self._session, message=message)
        return [citation["sourceId"] for citation in answer["citations"]]


class _Language:
    """Made-up words, as unevenly common as real ones."""

    def __init__(self, letters: str, lengths: range, space: str, full_stop: str) -> None:
        self._random, self._space, self._full_stop = random.Random(0), space, full_stop
        spelled = (self._random.choices(letters, k=self._random.choice(lengths)) for _ in range(_WORDS))
        self._words = ["".join(word) for word in spelled]
        self._weights = list(itertools.accumulate(1 / rank for rank in range(1, _WORDS + 1)))

    def sentence(self) -> str:
        return self._space.join(self._random.choices(self._words, cum_weights=self._weights, k=12))

    def text(self, characters: int) -> str:
        text = ""
        while len(text) < characters:
            text += self.sentence() + self._full_stop
        return text[:characters]

    def commonest(self) -> str:
        return self._space.join(self._words[:40])


def search(folder: Path, rounds: int, seconds: int) -> None:
    spaced = _Language("eeeaaiioouttnnssrrlldcmphgbfkwyv", range(2, 11), " ", ". ")
    unspaced = _Language("".join(map(chr, range(0x4E00, 0x4E00 + 3000))), range(1, 4), "", "。")
    neighbour, caller = stage.make_keys(folder, 2, in_each=1)[::2]
    print(
        "\n| Persona | A question | The 40 commonest words | 8,000 characters | After a change "
        f"| The first message, s | A neighbour's call meanwhile | MB |\n{'|---' * 8}|"
    )
    for name, language, in_each in [
        ("50 sources, with spaces", spaced, 200),
        ("50 sources, Chinese characters", unspaced, 200),
        ("10,000 sources, with spaces", spaced, 1),
    ]:
        with stage.product(folder) as server:
            persona = Persona(server, caller)
            for number in range(_PASSAGES // in_each):
                text = "\n\n".join(language.text(990) for _ in range(in_each))
                source = persona.add(f"Source {number}", text)
            megabytes = server.megabytes
            first, beside = _beside(
                partial(persona.ask, language.sentence()), partial(server.call, neighbour, "persona.list")
            )
            megabytes = server.megabytes - megabytes
            cells = _warm_cells(server, persona, language, source, rounds * _MESSAGES_A_ROUND)
            print(
                f"| {name} | {cells} | {first / 1000:.1f} | {_spread(beside)} | {megabytes:.0f} |", flush=True
            )


def _warm_cells(server: stage.Service, persona: Persona, language: _Language, source: str, count: int) -> str:
    def after_a_change() -> str:
        persona.call("sources.update", id=source, title=language.sentence()[:60])
        return language.sentence()

    kinds: list[Callable[[], str]] = [
        language.sentence,
        language.commonest,
        partial(language.text, 8000),
        after_a_change,
    ]
    process, cells = psutil.Process(server.process.pid), []
    for kind in kinds:
        times, spent = [], 0.0
        for _ in range(count):
            message, before = kind(), sum(process.cpu_times()[:2])
            times.append(_ms(partial(persona.ask, message)))
            spent += sum(process.cpu_times()[:2]) - before
        cells.append(f"{_spread(times)} ({spent * 1000 / count:.0f})")
    return " | ".join(cells)


def _beside(long: Callable[[], object], short: Callable[[], object]) -> tuple[float, list[float]]:
    """The time of one call, and those of another that is repeated meanwhile."""
    short()
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(_ms, long)
        times = [_ms(short)]
        while not running.done():
            time.sleep(0.02)
            times.append(_ms(short))
        return running.result(), times


def _ms(call: Callable[[], object]) -> float:
    started = time.perf_counter()
    call()
    return (time.perf_counter() - started) * 1000


def _spread(times: list[float]) -> str:
    return f"{median(times):.0f} / {quantiles(times, n=20)[-1]:.0f}"
