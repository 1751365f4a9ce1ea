import numpy as np
import pytest

ROWS = 30


def load_pairs(telescope, units):
    """One star, equally bright in every image, under noise that differs from night to night."""
    rng, (y, x) = np.random.default_rng(0), np.indices((32, 32))
    star = 300 * np.exp(-((x - 15) ** 2 + (y - 12) ** 2) / 4.5)
    for row, (science_unit, template_unit) in enumerate(np.broadcast_to(units, (ROWS, 2))):
        telescope.save(f"s{row}.fits", science_unit * rng.normal(star + 50, rng.uniform(1, 4)))
        telescope.save(f"t{row}.fits", template_unit * rng.normal(star - 7, 1))
    lines = (f"{row},s{row}.fits,t{row}.fits,,,1" for row in range(ROWS))
    return telescope.load("id,science,template,x,y,gold", *lines).x[np.arange(ROWS)]


def test_a_constant_star_keeps_one_ratio_in_files_that_share_a_calibration(telescope):
    x = load_pairs(telescope, 1)
    ratios = x[:, 12, 15, 0] / x[:, 12, 15, 1]
    assert ratios == pytest.approx(np.median(ratios), rel=0.04)
    assert x[:, 24:, :, 0].std(axis=(1, 2)) == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize("units", [(1e-20, 3e4), np.geomspace(1e-3, 1e3, ROWS)[:, None]])
def test_a_unit_for_each_role_or_for_each_pair_changes_nothing(telescope, units):
    np.testing.assert_allclose(load_pairs(telescope, units), load_pairs(telescope, 1), atol=1e-3)


def test_files_in_unrelated_units_stay_in_units_of_their_noise(telescope):
    x = load_pairs(telescope, np.random.default_rng(1).lognormal(0, 1, (ROWS, 2)))
    assert x[:, 24:].std(axis=(1, 2)) == pytest.approx(1, rel=0.3)
