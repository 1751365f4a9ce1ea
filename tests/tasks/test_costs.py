import numpy as np
import pytest

from keras_selfish.tasks import costs


def test_costs_that_are_paid_once_are_not_charged_to_every_row(monkeypatch):
    clock, paid = [0.0], set()
    monkeypatch.setattr(costs.time, "perf_counter", lambda: clock[0])

    def work(rows):
        batches = set(rows % 2)
        clock[0] += 5 * len(batches - paid) + 0.001 * len(rows)
        paid.update(batches)

    assert costs.seconds_per_row(work, np.arange(4096)) == pytest.approx(0.001)
