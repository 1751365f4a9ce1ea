"""What other nights say of a faint sighting."""

import numpy as np
import pytest
from scipy.special import logit

from keras_selfish.tasks.scan.evidence import Curves, appearance, with_other_nights


def score(others, alone=0.1, snr=4.5, share=0.1, host=0.0):
    """`others` are S/N on the nights after the best."""
    flux = np.array([[np.nan, *others]])
    best = (np.array([value]) for value in (0, snr, snr, host, False))
    return with_other_nights(logit([alone]), Curves(flux, flux * 0 + 1, np.full(flux.size, share), *best))[0]


def test_light_on_other_nights_is_evidence_and_none_is_not():
    assert score([3.5, 3, 4, 3]) > 0.95
    assert score([4.4, 4.6, 4.2, 4.7], alone=0.5, share=0.5) > 0.8  # too bright for the template's noise
    assert score([0.3, -1, 0.5, 0]) < 0.1
    assert score([np.nan, np.nan]) == pytest.approx(0.1)
    assert score([0, 0, 0], alone=0.999, snr=30) > 0.99


def test_what_returns_without_a_source_is_no_evidence():
    assert score([3.2, 3.4, 3, 3.5], share=0.75) < 0.2  # a dip in a noisy template
    assert score([3.5, 3, 4, 3], host=300) < 0.15  # a bright star
    assert score([20, 30, 25], alone=0.02, snr=30) < 0.15  # an artefact


def test_an_artefact_that_looks_good_on_one_night_of_many_scores_low():
    objects, scores = np.array([0, 0, 0, 0, 1, 1, 1]), np.array([0.9, 0.02, 0.05, 0.03, 0.99, 0.02, 0.05])
    odds = appearance(objects, scores, np.array([12, 15, 11, 20, 12, 3.6, 3.8]), np.array([0, 4]))
    assert odds[0] < -2 and odds[1] == pytest.approx(logit(0.99), abs=0.01)
