"""How often the first citation is the right one, over the wire, for question sets in SQuAD's format."""

import json
import math
import re
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from statistics import mean

import click

from benchmarks import stage
from benchmarks.search import Persona


@click.command()
@click.argument(
    "files", nargs=-1, required=True, type=click.Path(exists=True, dir_okay=False, path_type=Path)
)
def main(files: tuple[Path, ...]) -> None:
    """Give a persona each paragraph of a file as a source, and ask it the file's questions.

    A question that is marked `is_impossible` should get no citation.
    """
    with tempfile.TemporaryDirectory() as folder:
        caller = stage.make_keys(Path(folder), 1)[-1]
        with stage.product(Path(folder)) as server:
            print(
                "| File | Sources | Questions | Plain BM25 | Right | No citation | Unrelated, no citation |"
            )
            print("|---" * 7 + "|")
            for file in files:
                print(f"| {file.stem} | {_measure(Persona(server, caller), file)} |", flush=True)


def _measure(persona: Persona, file: Path) -> str:
    paragraphs = [each for article in json.loads(file.read_bytes())["data"] for each in article["paragraphs"]]
    # The titles say nothing, so that only the text can be matched.
    sources = [persona.add("-", paragraph["context"]) for paragraph in paragraphs]
    plain_best = _plain_bm25([paragraph["context"] for paragraph in paragraphs])
    plain, right, uncited, refused = [], [], [], []
    for source, paragraph in zip(sources, paragraphs, strict=True):
        for question in paragraph["qas"]:
            cited = persona.ask(question["question"])
            if question.get("is_impossible"):
                refused.append(not cited)
            else:
                plain.append(sources[plain_best(question["question"])] == source)
                right.append(cited[:1] == [source])
                uncited.append(not cited)
    shares = " | ".join(f"{mean(each):.1%}" if each else "" for each in (plain, right, uncited))
    return f"{len(sources)} | {len(right)} | {shares} | {sum(refused)} of {len(refused)}"


def _plain_terms(text: str) -> list[str]:
    """The first five letters of each word, or pairs of characters in Thai, Chinese, Japanese and Korean."""
    terms = []
    for word in re.findall(r"[\w\u0900-\u0eff]+", text.lower()):
        in_pairs = re.search(r"[\u0e00-\u0eff\u3040-\ud7a3]", word)
        terms += [word[at : at + 2] for at in range(max(len(word) - 1, 1))] if in_pairs else [word[:5]]
    return terms


def _plain_bm25(texts: list[str]) -> Callable[[str], int]:
    """The yardstick: a function from a question to the number of its best text."""
    counts = [Counter(_plain_terms(text)) for text in texts]
    holders = Counter(term for each in counts for term in each)
    rarity = {term: math.log1p((len(texts) - n + 0.5) / (n + 0.5)) for term, n in holders.items()}
    usual = mean(each.total() for each in counts)
    damping = [1.2 * (0.25 + 0.75 * each.total() / usual) for each in counts]

    def best(question: str) -> int:
        terms = sorted(set(_plain_terms(question)))
        scores = [
            sum(rarity[term] * each[term] / (each[term] + damped) for term in terms if term in each)
            for each, damped in zip(counts, damping, strict=True)
        ]
        return scores.index(max(scores))

    return best


if __name__ == "__main__":
    main()
