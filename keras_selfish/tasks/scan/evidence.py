"""The chance that an object is real, from all nights together. With one night it is that night's score.

Light at the same place on other nights rules out noise, but not all of it counts. The template's noise is the same on
every night, and a badly subtracted star comes back too.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit, logsumexp

_STAYS = 0.8  # the chance that a lasting source still shines one frame further from its best
_BRIGHTNESS, _SPREAD = 0.7, 0.5  # of its flux then, as shares of its best
_SIGMAS = np.linspace(-6, 6, 121)  # the values of an unknown noise that are summed over
_UNSHARED = 0.3  # of the template's noise, which each night's PSF weighs differently
_NOISE_SNR = 6  # false detections are mostly noise below this, and artefacts above it
_NOISE_RECURS, _ARTEFACT_RECURS, _FLAGGED_RECURS = 0.002, 0.2, 0.5  # the shares that return as a real source would
_HOST_RATIO = 5  # under a host this many times brighter, a quarter of the false detections return
_WILD = 1e-3  # the share of measurements that are far off, for any reason
_CHUNK = 500


@dataclass(frozen=True)
class Curves:
    """Forced photometry of K objects on N nights in order of time, on one flux scale, and each one's best sighting."""

    flux: np.ndarray  # (K, N); NaN where a night says nothing
    error: np.ndarray
    template_shares: np.ndarray  # (N,) of the variance
    best_night: np.ndarray  # (K,)
    best_flux: np.ndarray
    best_snr: np.ndarray
    host_flux: np.ndarray
    flagged: np.ndarray


def appearance(objects: np.ndarray, scores: np.ndarray, snr: np.ndarray, best: np.ndarray) -> np.ndarray:
    """For each object, the log odds of its sightings' looks. `best` indexes its best sighting.

    An artefact that returns every night will look good on one of them, so the bright sightings are averaged.
    """
    weights = _beyond_noise(snr)
    weights[best] = 1
    weights *= snr.clip(1, 20) ** 2
    odds = logit(scores.astype(float).clip(1e-12, 1 - 1e-12))
    return np.bincount(objects, weights * odds, len(best)) / np.bincount(objects, weights, len(best))


def with_other_nights(log_odds: np.ndarray, curves: Curves) -> np.ndarray:
    """Probabilities. The share of real sources that show for one night only, as asteroids do, is fitted to the scan."""
    brief, lasting = np.zeros((2, len(log_odds)))
    for start in range(0, len(log_odds), _CHUNK):
        rows = slice(start, start + _CHUNK)
        brief[rows], lasting[rows] = _log_bayes_factors(curves, rows)
    host = curves.host_flux.clip(0)
    recurs = np.max(
        [
            _NOISE_RECURS + _ARTEFACT_RECURS * _beyond_noise(curves.best_snr),
            (host / (host + _HOST_RATIO * np.abs(curves.best_flux))) ** 2,
            _FLAGGED_RECURS * curves.flagged,
        ],
        axis=0,
    ).clip(max=0.999)
    share = 0.5
    for _ in range(30):
        factor = np.logaddexp(np.log(share) + brief, np.log1p(-share) + lasting)
        chances = expit(log_odds - np.logaddexp(np.log1p(-recurs) - factor, np.log(recurs)))
        share = (np.sum(chances * share * np.exp(brief - factor)) + 1) / (chances.sum() + 2)
    return chances


def _beyond_noise(snr: np.ndarray) -> np.ndarray:
    return expit(3 * (snr - _NOISE_SNR))


def _log_bayes_factors(curves: Curves, rows: slice) -> tuple[np.ndarray, np.ndarray]:
    """Of the other nights' fluxes: for a source of one night and for a lasting one, each against a false detection."""
    best, peak, snr = curves.best_night[rows], curves.best_flux[rows, None], curves.best_snr[rows, None]
    nights, noise = range(curves.flux.shape[1]), _SIGMAS

    share, usual = curves.template_shares[best, None], _normalised(_log_normal(noise[None], 1))
    # A steady source has the best night's flux, but for that night's own noise.
    steady_flux = peak + np.abs(peak / snr) * np.sqrt(_own_share(share)) * noise

    def likelihoods(night: int) -> np.ndarray:
        """Logs, (3, K, values of the noise): with no source, a changing one, and a steady one."""
        flux, error = curves.flux[rows, night, None], curves.error[rows, night, None]
        shared = curves.template_shares[night]
        own, variance = flux - np.sqrt(shared) * error * noise, error**2 * _own_share(shared)
        changing = _log_normal(own - _BRIGHTNESS * peak, variance + (_SPREAD * peak) ** 2)
        logs = np.array([_log_normal(own, variance), changing, _log_normal(flux - steady_flux, variance)])
        wild = np.log(_WILD) + _log_normal(flux, flux**2 + error**2)
        return np.logaddexp(np.nan_to_num(logs), np.nan_to_num(wild))

    # From each end of the series inwards to the best night: all dark, or shining on a run of nights beside the best.
    dark, changing, steady = np.zeros((3, len(best), len(noise)))
    for order, is_outer in ((nights, np.greater), (nights[::-1], np.less)):
        all_off, some_on = np.zeros((2, len(best), len(noise)))
        for night in order:
            used = (is_outer(best, night) & np.isfinite(curves.flux[rows, night]))[:, None]
            off, on, same = likelihoods(night) * used
            all_off, steady = all_off + off, steady + same
            some_on = np.where(used, np.logaddexp(np.log(1 - _STAYS) + all_off, np.log(_STAYS) + on + some_on), some_on)
        dark, changing = dark + all_off, changing + some_on
    shining = np.logaddexp(changing, steady) - np.log(2)

    # If the best sighting is a peak of noise, the template had its part in it. Even a faint one may be an artefact.
    after_a_peak = _normalised(_log_normal(noise - np.sqrt(share) * snr.clip(max=_NOISE_SNR), 1.01 - share))
    artefact = _beyond_noise(snr).clip(0.5, 1 - 1e-9)
    false = logsumexp(np.logaddexp(np.log(artefact) + usual, np.log1p(-artefact) + after_a_peak) + dark, axis=1)
    return logsumexp(usual + dark, axis=1) - false, logsumexp(usual + shining, axis=1) - false


def _own_share(template_share: np.ndarray) -> np.ndarray:
    """Of a night's variance: what no other night has."""
    return 1 - (1 - _UNSHARED**2) * template_share


def _log_normal(offset: np.ndarray, variance: np.ndarray | float) -> np.ndarray:
    return -0.5 * (offset**2 / variance + np.log(variance))


def _normalised(logs: np.ndarray) -> np.ndarray:
    return logs - logsumexp(logs, axis=1, keepdims=True)
