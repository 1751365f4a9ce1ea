"""The place, flux and shape of each peak of a difference image, and how well a point source explains it.

A peak is fitted as the PSF plus its derivatives by width, wings, elongation and lopsidedness. Priors of growing width
on those stand for a source just like the stars, for ones that are somewhat off, and for something else. They scale with
the flux, so a bright source is held to the same tolerance as a faint one, and its flux comes to rest on its own shape.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import logsumexp, softmax

from keras_selfish.sky.subtraction import psf_model
from keras_selfish.sky.subtraction.difference import Difference, spectrum
from keras_selfish.sky.subtraction.filters import sample
from keras_selfish.sky.subtraction.psf import stamps
from keras_selfish.sky.subtraction.psf_model import VARIETY

_OFF, _SHARES = (
    np.array([0, 0.02, 0.07, 0.22]),
    np.array([0.65, 0.25, 0.08, 0.02]),
)  # how far point sources are from the stars
_RINGS = np.array([0.5, 0.8, 1.3, 2.2]) / 2.355  # Gaussians, in FWHM, between which light may also move
_RING_VARIETY = np.array([0.1, 0.25, 0.25])
_OTHER = 0.7
_REFITTED_SNR, _JUDGED_SNR, _MEASURED_SNR = 8, 30, 600
_BATCH_PIXELS = 100_000


@dataclass(frozen=True)
class Shapes:
    positions: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    as_point: np.ndarray  # log likelihood of a point source, over that of the exact PSF
    as_other: np.ndarray  # and of anything else
    size: np.ndarray  # the logarithm of its width over the PSF's
    size_error: np.ndarray


def fit_shapes(
    difference: Difference,
    weighted: np.ndarray,
    positions: np.ndarray,
    flux: np.ndarray,
    error: np.ndarray,
    neighbours: np.ndarray | None = None,
) -> Shapes:
    """`weighted` is of a `Change`. `flux` and `error` are the first estimates, without the source's own noise.

    `neighbours` (K, 2) is the place of another source whose light each fit must allow for, or NaN. Without that the
    fit is a quick one, which is good for the size alone."""
    radius = math.ceil(3 * difference.fwhm)
    side = fft.next_fast_len(2 * radius + 5, real=True)
    root = np.sqrt(spectrum(difference.precision, side)[:, : side // 2 + 1]) / side
    root[:, 1 : (side + 1) // 2] *= math.sqrt(2)  # these stand for their mirror images too
    scale = difference.strength * sample(difference.response, positions)
    variance = scale * (error**2 + difference.shot * flux)
    found, others = np.zeros((len(flux), 8)), np.full_like(positions, np.nan) if neighbours is None else neighbours
    bright = (flux > _REFITTED_SNR * error) & (neighbours is not None)
    for group, rounds in ((np.flatnonzero(~bright), 1), (np.flatnonzero(bright), 4)):
        for rows in filter(len, np.array_split(group, 1 + len(group) * side**2 // _BATCH_PIXELS)):
            values, known = (stamps(one, positions[rows], radius) for one in (weighted, difference.usable))
            found[rows] = _fit(
                difference.psf,
                values,
                known,
                root.astype(np.float32),
                positions[rows],
                others[rows],
                flux[rows],
                variance[rows],
                rounds,
            )
    return Shapes(found[:, :2], *found[:, 2:].T)


def _fit(
    psf: psf_model.PsfModel,
    weighted: np.ndarray,
    usable: np.ndarray,
    root: np.ndarray,
    positions: np.ndarray,
    neighbours: np.ndarray,
    flux: np.ndarray,
    variance: np.ndarray,
    rounds: int,
) -> np.ndarray:
    corners, usual = np.rint(positions), psf.shapes(positions)
    change, least = np.zeros_like(usual), 0.3 * flux
    tolerances, radius = np.append(np.hypot(psf.doubt, _OFF), _OTHER), usable.shape[1] // 2
    free = np.tile([1e3, psf.fwhm, psf.fwhm], (len(tolerances), 1))
    priors = np.hstack([free, np.outer(tolerances, np.append(VARIETY, _RING_VARIETY))])
    beside = psf.render(usual, np.nan_to_num(neighbours - corners), radius, 1) * np.isfinite(
        neighbours[:, :1, None, None]
    )
    for _ in range(rounds):
        modes = psf.render(usual + change, positions - corners, radius)
        # The first stays the PSF itself, as the line through the latest shape has it.
        modes[:, 0] -= np.einsum("km,kmij->kij", change.astype(np.float32), modes[:, 3:])
        modes = np.concatenate([modes, _rings(positions - corners, psf.fwhm, radius), beside], axis=1) * usable[:, None]
        white = (fft.rfft2(modes, (len(root),) * 2) * root).view(np.float32).reshape(*modes.shape[:2], -1).astype(float)
        normal = white @ white.transpose(0, 2, 1) / variance[:, None, None]
        given = np.einsum("kmij,kij->km", modes, weighted, dtype=float) / variance[:, None]
        taken = normal[:, :-1, -1] / (
            normal[:, -1, -1:] + 1e-6 / flux[:, None] ** 2
        )  # by the neighbour, whatever its flux
        normal, given = (
            normal[:, :-1, :-1] - taken[..., None] * normal[:, -1:, :-1],
            given[:, :-1] - taken * given[:, -1:],
        )
        widths = priors[:, None] * flux[:, None]
        values, covariance, evidence = _posterior(*_capped(normal, given, flux, _MEASURED_SNR), widths[:-1])
        shares = softmax(evidence + np.log(_SHARES)[:, None], axis=0)
        best = np.einsum("pk,pkm->km", shares, values)
        flux = np.maximum(best[:, 0], least)
        moved = positions + (best[:, 1:3] / flux[:, None]).clip(-psf.fwhm / 3, psf.fwhm / 3)
        positions = moved.clip(corners - psf.fwhm, corners + psf.fwhm)
        change = psf_model.bounded(usual + (best[:, 3:12] / flux[:, None]).clip(-0.3, 0.3)) - usual
    error = np.sqrt(np.sum(shares * (covariance[:, :, 0, 0] + (values[:, :, 0] - best[:, 0]) ** 2), axis=0))
    normal, given = _capped(normal, given, flux, _JUDGED_SNR)
    evidence = _posterior(normal, given, widths)[2] - _posterior(normal[:, :3, :3], given[:, :3], widths[:1, :, :3])[2]
    # With the width alone set free, since it trades against the wings.
    sized, doubt, _ = _posterior(normal[:, :4, :4], given[:, :4], widths[-1:, :, :4])
    level = np.maximum(sized[0, :, 0], least)
    size, size_error = sized[0, :, 3] / level, np.sqrt(doubt[0, :, 3, 3]) / level
    as_point, as_other = logsumexp(evidence[:-1] + np.log(_SHARES)[:, None], axis=0), evidence[-1]
    return np.column_stack([positions, flux, error, as_point, as_other, size, size_error])


def _capped(normal: np.ndarray, given: np.ndarray, flux: np.ndarray, snr: float) -> tuple[np.ndarray, np.ndarray]:
    """The normal equations with so much more noise that the S/N stays under `snr`, since no model is exact."""
    noise = 1 + normal[:, 0, 0] * np.square(flux / snr)
    return normal / noise[:, None, None], given / noise[:, None]


def _rings(offsets: np.ndarray, fwhm: float, radius: int) -> np.ndarray:
    """Changes of the radial profile that keep the flux. Without them, a fit would read the wings off the core."""
    sigmas = np.hypot(fwhm * _RINGS, 0.3)[:, None]
    across, down = np.exp(-np.square((np.arange(-radius, radius + 1) - offsets.T[..., None, None]) / sigmas) / 2)
    across, down = (
        one.astype(np.float32) / one.sum(axis=-1, keepdims=True, dtype=np.float32) for one in (across, down)
    )
    return np.diff(down[..., None] * across[..., None, :], axis=1)


def _posterior(normal: np.ndarray, given: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, covariance and log evidence of K linear fits, under each of several priors `widths` (P, K, M)."""
    outer = widths[..., :, None] * widths[..., None, :]
    scaled = normal * outer + np.eye(given.shape[1])
    covariance = np.linalg.inv(scaled) * outer
    mean = (covariance @ given[..., None])[..., 0]
    return mean, covariance, (np.sum(mean * given, axis=-1) - np.linalg.slogdet(scaled)[1]) / 2
