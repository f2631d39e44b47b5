import asyncio

from server.tasks import Coalescer


class Store:
    """Answers with the number of the batch. The first batch hangs until it is released."""

    def __init__(self):
        self.batches, self.started, self.release = [], asyncio.Event(), asyncio.Event()

    async def fetch(self, questions):
        self.batches.append(questions)
        if (number := len(self.batches)) == 1:
            self.started.set()
            await self.release.wait()
        return dict.fromkeys(questions, number)


async def test_a_request_never_joins_a_batch_that_is_under_way():
    batches = Coalescer((store := Store()).fetch, batch=10)
    first = batches.get("a")
    await store.started.wait()
    later = [batches.get("a"), batches.get("a", "another owner")]
    store.release.set()
    assert await asyncio.gather(first, *later) == [1, 2, 2]


async def test_a_batch_that_hangs_does_not_hold_up_the_next():
    batches = Coalescer((store := Store()).fetch, batch=10, overlap_after=0.01)
    first = batches.get("a")
    await store.started.wait()
    assert await batches.get("a") == 2
    store.release.set()
    assert await first == 1


async def test_owners_are_served_round_robin_up_to_the_weight_of_a_batch():
    batches = Coalescer((store := Store()).fetch, batch=4, weigh=len)
    store.release.set()
    asked = [
        batches.get(question, question[0].lower()) for question in ("aa", "a", "A", "aaa", "b", "B", "c")
    ]
    asked.pop(2).cancel()
    await asyncio.gather(*asked)
    assert store.batches == [["aa", "b", "c"], ["a", "B", "aaa"]]
