import numpy as np
import pytest
from star_fields import SKY, shine

from keras_selfish.sky.sources.flux import Cutout, Seeing, learn_seeing
from keras_selfish.sky.sources.injection import completeness


def cutouts(rng, count, fwhm, flux, spoil=lambda science: None):
    """A source beside a galaxy, in units of the sky's noise."""
    for _ in range(count):
        science, template = np.zeros((2, 32, 32))
        shine(science, 12, 14, 3e4, fwhm, 2.5)
        shine(template, 12, 14, 3e4, 0.9 * fwhm, 2.5)
        position = rng.uniform(15.5, 16.5, 2)
        shine(science, *position, flux, fwhm)
        spoil(science)
        pair = (
            np.dstack([rng.poisson(science + SKY) - SKY, (rng.poisson(9 * (template + SKY)) / 9 - SKY) * 3]) / SKY**0.5
        )
        yield Cutout(pair, np.ones((32, 32), bool), None, tuple(position + rng.normal(0, 0.2, 2)))


@pytest.mark.parametrize("fwhm", [1.7, 4.0])
def test_fluxes_are_unbiased_with_true_errors_and_only_artefacts_are_sharp(fwhm):
    rng, flux = np.random.default_rng(0), 1500 * fwhm
    seeing = learn_seeing(cutouts(rng, 30, fwhm, 6 * flux), Seeing())
    found = [cutout.measure(seeing) for cutout in cutouts(rng, 120, fwhm, flux)]
    values, errors = np.transpose([(one.value, one.error) for one in found]) * SKY**0.5
    assert values.mean() == pytest.approx(flux, rel=0.05)
    assert values.std() == pytest.approx(errors.mean(), rel=0.3)
    assert sum(one.sharp for one in found) <= 1

    def track(science):
        science[16, 14:19] += 900

    assert all(cutout.measure(seeing).sharp for cutout in cutouts(rng, 10, fwhm, 0, track))


def test_the_limit_is_where_half_of_the_injected_sources_are_found():
    rng = np.random.default_rng(0)
    snr = np.exp(rng.uniform(np.log(3), np.log(50), 2000))
    assert completeness(snr, snr + rng.normal(size=2000) > 7)["snr_at_half"] == pytest.approx(7, abs=0.4)
    assert completeness(snr, rng.random(2000) < 0.3)["snr_at_half"] is None
