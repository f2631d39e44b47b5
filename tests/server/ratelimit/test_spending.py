import copy
import time

import time_machine
from hypothesis import given
from hypothesis import strategies as st

from server.ratelimit import spending
from server.ratelimit.spending import Allowance, Overage
from server.ratelimit.storage import merge
from server.ratelimit.windows import CalendarWindow, Credits, Window

START = 4_000_000_000
strategies = st.sampled_from(["fixed-window", "moving-window", "sliding-window-counter"])
windows = st.lists(
    st.builds(Window, st.integers(3, 9), st.integers(1, 20), strategies, st.none()),
    min_size=1,
    max_size=3,
    unique_by=lambda window: window.name,
)
calls = st.lists(
    st.tuples(st.integers(0, 24).map(lambda eighths: eighths / 8), st.integers(1, 3)), max_size=60
)


def spend(ledger, limits, cost):
    operation = spending.spend if cost else spending.look
    return operation({"key": ledger}, [Allowance("key", limits, "key")], cost)


def remaining(ledger, limits):
    return [spend(copy.deepcopy(ledger), [window], 0).remaining for window in limits]


@given(windows, calls)
def test_a_call_is_charged_to_all_windows_or_none_and_the_stated_wait_is_enough(limits, calls):
    ledger = {}
    with time_machine.travel(START, tick=False) as clock:
        for pause, cost in calls:
            clock.shift(pause)
            before = remaining(ledger, limits)
            status = spend(ledger, limits, cost)
            assert status.allowed == (min(before) >= cost)
            assert remaining(ledger, limits) == [each - cost * status.allowed for each in before]
            if not status.allowed:
                with time_machine.travel(
                    time.time() + status.refusal().details["retryAfterSeconds"], tick=False
                ):
                    assert spend(copy.deepcopy(ledger), limits, cost).allowed


@given(strategies, calls)
def test_room_comes_back_at_the_reset_time_and_not_before(strategy, calls):
    window, ledger = Window(3, 10, strategy, None), {}
    with time_machine.travel(START, tick=False) as clock:
        for pause, _ in calls:
            clock.shift(pause)
            status = spend(ledger, [window], 1)
            for offset, more in ((-0.01, False), (0.01, True)):
                with time_machine.travel(max(time.time(), status.reset_at + offset), tick=False):
                    assert (remaining(ledger, [window])[0] > status.remaining) == more


@given(st.integers(3, 9), st.integers(1, 20), calls)
def test_a_moving_window_agrees_with_a_plain_log(limit, seconds, calls):
    ledger, log = {}, []
    with time_machine.travel(START, tick=False) as clock:
        for pause, cost in calls:
            clock.shift(pause)
            fits = sum(spent for at, spent in log if at > time.time() - seconds) + cost <= limit
            assert spend(ledger, [Window(limit, seconds, "moving-window", None)], cost).allowed == fits
            log += [(time.time(), cost)] * fits


def test_a_large_moving_window_stays_small_and_never_admits_too_many():
    window, ledger, admitted = Window(5000, 100, "moving-window", None), {}, []
    with time_machine.travel(START, tick=False) as clock:
        for _ in range(16_000):
            clock.shift(1 / 64)
            admitted += [time.time()] * spend(ledger, [window], 1).allowed
            assert len(ledger[window.name]) <= 4004
    assert len(admitted) > 12_000
    assert all(later - earlier >= 100 for earlier, later in zip(admitted, admitted[5000:], strict=False))


@given(st.lists(windows, min_size=2, max_size=3), calls)
def test_a_call_is_charged_to_all_ledgers_or_none(limits, calls):
    allowances = [Allowance(str(number), each, "key") for number, each in enumerate(limits)]
    ledgers = {allowance.ledger_id: {} for allowance in allowances}

    def left():
        return [n for each in allowances for n in remaining(ledgers[each.ledger_id], each.windows)]

    with time_machine.travel(START, tick=False) as clock:
        for pause, cost in calls:
            clock.shift(pause)
            before = left()
            status = spending.spend(ledgers, allowances, cost)
            assert status.allowed == (min(before) >= cost)
            assert left() == [each - cost * status.allowed for each in before]
            assert not status.allowed or status.remaining == min(left())


@given(strategies, st.integers(1, 30))
def test_an_overdrawn_window_refuses_until_its_stated_time(strategy, units):
    ledgers, allowances = {"key": {}}, [Allowance("key", [Window(3, 10, strategy, None)], "key")]
    with time_machine.travel(START, tick=False) as clock:
        assert spending.overdraw(ledgers, allowances, 3 + units).remaining == 0
        refused = spending.spend(ledgers, allowances, 1)
        assert not refused.allowed
        clock.shift(refused.details()["retryAfterSeconds"])
        assert spending.spend(ledgers, allowances, 1).allowed


@given(st.lists(st.tuples(st.sampled_from(["spend", "overdraw", "refund"]), st.integers(1, 9)), max_size=30))
def test_a_balance_adds_up_and_no_older_copy_undoes_a_newer(steps):
    ledgers, allowances = {"org": {}}, [Allowance("org", [Credits(20)], "organization")]
    balance, copies = 20, []
    for name, units in steps:
        copies.append(copy.deepcopy(ledgers["org"]))
        status = getattr(spending, name)(ledgers, allowances, units)
        assert status.allowed == (name != "spend" or units <= balance)
        balance = min(balance + units, 20) if name == "refund" else balance - units * status.allowed
        assert status.remaining == balance
    for older in copies:
        merge(older, ledgers["org"])
        merge(ledgers["org"], older)
        assert older == ledgers["org"]
    assert spending.look(ledgers, allowances, 0).remaining == balance


@given(
    st.integers(1, 20), st.none() | st.integers(0, 20), st.lists(st.tuples(st.integers(0, 7), st.booleans()))
)
def test_a_quota_includes_its_max_and_a_refund_undoes_a_charge(most, granted, calls):
    quota, credits = CalendarWindow(most, "month", None), None if granted is None else Credits(granted)
    plan = [Allowance("plan", [quota.without_limit()], overage=Overage(quota, credits))]
    ledgers, checkpoint, billed, past = {"plan": {}}, {}, 0, 0
    with time_machine.travel(START, tick=False):
        for cost, fails in calls:
            status = spending.spend(ledgers, plan, cost)
            assert status.allowed == (granted is None or billed + cost <= most + granted)
            merge(checkpoint, ledgers["plan"])
            if status.allowed and fails:
                for share in spending.refunds(plan, cost, status):
                    spending.refund(ledgers, *share)
            elif status.allowed:
                billed, past = billed + cost, past + status.past_quota
            merge(ledgers["plan"], checkpoint)
            assert past == max(billed - most, 0)
            assert remaining(ledgers["plan"], [quota]) == [most - (billed - past)]
            assert credits is None or remaining(ledgers["plan"], [credits]) == [granted - past]


def test_a_refund_after_the_periods_end_gives_the_next_period_nothing():
    quota = CalendarWindow(10, "day", None)
    plan, ledgers = [Allowance("plan", [quota.without_limit()], overage=Overage(quota, None))], {"plan": {}}
    with time_machine.travel(START, tick=False) as clock:
        [share] = spending.refunds(plan, 4, spending.spend(ledgers, plan, 4))
        clock.shift(86_400)
        spending.spend(ledgers, plan, 6)
        spending.refund(ledgers, *share)
        assert remaining(ledgers["plan"], [quota]) == [4]
