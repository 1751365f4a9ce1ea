"""The recipe that trains a network, with no gold, with pairs, and with nothing learnt."""

import numpy as np
import pytest
from blobs import QUICK, blobs

from keras_selfish import relabel


def test_without_gold_a_network_repairs_and_promises_nothing():
    x, given, _, truth = blobs(gold=0, noise=0.3)
    result = relabel(x, given, settings=QUICK, super_epochs=2)
    assert np.mean(result.labels != truth) < np.mean(given != truth) / 2
    assert result.metrics["estimates"]["basis"] == "none"


def test_pairs_measure_the_noise_for_a_network_too():
    x, given, _, truth = blobs(gold=0, noise=0.3)
    result = relabel(x, given, gold_label=np.where(np.arange(600) < 200, truth, -1), settings=QUICK, super_epochs=1)
    estimates = result.metrics["estimates"]
    assert np.mean(result.labels == truth) > 0.97 and estimates["basis"] == "pairs"
    assert estimates["noise_rate"]["value"] == pytest.approx(0.3, abs=0.1)
    assert (result.changed[:200] == (given != truth)[:200]).all()


def test_an_untrained_model_changes_nothing():
    x, given, gold, _ = blobs(noise=0.3)
    result = relabel(x, given, gold, settings=QUICK | {"train.epochs": 0}, super_epochs=1)
    assert not result.changed.any() and "every label was kept" in result.metrics["warnings"][-1]
