import asyncio

from server.tasks import Coalescer


class Store:
    """Answers with the number of the round. The first round hangs until it is released."""

    def __init__(self):
        self.rounds, self.started, self.release = [], asyncio.Event(), asyncio.Event()

    async def fetch(self, questions):
        self.rounds.append(questions)
        if (number := len(self.rounds)) == 1:
            self.started.set()
            await self.release.wait()
        return dict.fromkeys(questions, number)


async def test_a_question_never_joins_a_round_that_is_under_way():
    rounds = Coalescer((store := Store()).fetch, batch=10)
    first = rounds.get("a")
    await store.started.wait()
    later = [rounds.get("a"), rounds.get("a", "another owner")]
    store.release.set()
    assert await asyncio.gather(first, *later) == [1, 2, 2]


async def test_a_round_that_hangs_does_not_hold_up_the_next():
    rounds = Coalescer((store := Store()).fetch, batch=10, overlap_after=0.01)
    first = rounds.get("a")
    await store.started.wait()
    assert await rounds.get("a") == 2
    store.release.set()
    assert await first == 1


async def test_owners_take_turns_up_to_the_weight_of_a_round():
    rounds = Coalescer((store := Store()).fetch, batch=4, weigh=len)
    store.release.set()
    asked = [rounds.get(question, question[0].lower()) for question in ("aa", "a", "A", "aaa", "b", "B", "c")]
    asked.pop(2).cancel()
    await asyncio.gather(*asked)
    assert store.rounds == [["aa", "b", "c"], ["a", "B", "aaa"]]
