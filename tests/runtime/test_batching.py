"""A batch of models shares its transfers, and gives each model the result that it would get alone."""

import numpy as np
import pytest
import torch
from simulated_device import counting, simulated
from support import PANEL, TIMES, simulate, simulate_panel, simulate_times

import torchcal as tc
from torchcal.runtime import batching
from torchcal.runtime.batching import Request, RowPass, gather, run
from torchcal.runtime.sums import RowSums

SHORT = tc.CrossValidation(folds=3, n_lambdas=5, min_ratio=0.2)
OPTIONS = {"penalty": SHORT, "search": False}
FITS = {
    "arms": lambda **options: tc.fit_effects(
        simulate(arms=3).eval("y = y > 1"), outcome="y", treatment="t", **options
    ).ate(),
    "cox": lambda **options: tc.fit_survival(
        simulate_times().drop(columns="cause"), **TIMES | {"horizons": [1]}, propensity=0.5, **options
    ).ate(),
    "cohorts": lambda **options: tc.fit_did(simulate_panel(), **PANEL, covariates=["x0", "x1"], **options).att("event"),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow
def test_a_batch_saves_waits_and_changes_no_result(name, monkeypatch):
    tables, waits = [], []
    for size in 1, 8:
        monkeypatch.setattr(batching, "_MAX_BATCH_SIZE", size)
        with simulated(deterministic=True) as device, counting() as used:
            tables.append(FITS[name](**OPTIONS, device=device).tidy())
        waits.append(used.waits)
    assert tables[0].equals(tables[1]) and waits[1] < 0.9 * waits[0]


def test_the_batch_shrinks_when_memory_is_short(monkeypatch):
    monkeypatch.setattr(batching, "available_memory", lambda device: 1_200)
    sizes = [batching.choose_batch_size(torch.device("meta"), RowSums(), size) for size in (1, 100, 10_000)]
    assert sizes == [8, 3, 1] and batching.choose_batch_size(torch.device("cpu"), RowSums(), 1) == 1


class Doubler:
    """Answers requests to double a number, and records which requests were answered alone and which in a batch."""

    def __init__(self):
        self.alone, self.batched = [], []

    def call(self, number):
        self.alone.append(number)
        return 2 * number

    def plan(self, number):
        self.batched.append(number)
        coef = torch.from_numpy(np.array([float(number)]))
        return RowPass(coef, coef.device, RowSums(), lambda x: [x, x], lambda first, second: (first + second).item())

    async def double_repeatedly(self, times, fails=False):
        number = times
        for _ in range(times):
            number = await Request(self.call, self.plan, number)
        if fails:
            raise tc.ConvergenceError(f"after {times}")
        return number


def test_results_come_in_order_and_a_finished_item_makes_room_for_the_next():
    doubler = Doubler()
    assert run(gather(doubler.double_repeatedly, [3, 1, 0, 4], 2, "", False)) == [24, 2, 0, 64]
    assert doubler.batched == [3, 1, 6, 4, 12, 8] and doubler.alone == [16, 32]


def test_batches_inside_a_batch_share_their_passes():
    doubler = Doubler()
    results = run(
        gather(lambda items: gather(doubler.double_repeatedly, items, 2, "", False), [[1, 2], [2]], 2, "", False)
    )
    assert results == [[2, 8], [8]] and doubler.batched == [1, 2, 2, 4, 4] and not doubler.alone


def test_the_error_is_that_of_the_earliest_item_that_fails():
    doubler = Doubler()
    items = [(2, False), (3, True), (1, True), (50, False), (60, False)]
    with pytest.raises(tc.ConvergenceError, match="after 3"):
        run(gather(lambda item: doubler.double_repeatedly(*item), items, 4, "", False))
    assert not {100, 60} & {*doubler.batched, *doubler.alone}


def test_a_subclass_of_objective_still_evaluates_itself():
    class Counting(tc.optim.Objective):
        calls = 0

        def evaluate(self, *arguments, **keywords):
            self.calls += 1
            return super().evaluate(*arguments, **keywords)

    x = torch.from_numpy(np.random.default_rng(0).normal(size=(50, 3)))
    objective = Counting(tc.nn.BinomialLoss(), x, x[:, 0] > x[:, 1].roll(1))
    assert len(tc.optim.solve_path(objective, lambdas=[0.1, 0.05]).lambdas) == 2 and objective.calls > 2


def test_an_error_in_a_pass_reaches_the_caller_unchanged():
    async def task():
        return await Request(next, None, iter([]))

    with pytest.raises(StopIteration):
        run(task())
