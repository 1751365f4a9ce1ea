"""The fixed part of the primary: rows to Nyström features of the kernel exp(γ·(u·v − 1)), for unit vectors u and v."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

_JITTER = 1e-4


@dataclass(frozen=True)
class Geometry:
    """What it means for two rows to be alike."""

    centre: np.ndarray  # (D,)
    scale: np.ndarray  # (D,)
    lift: float  # a constant coordinate, through which a row's length survives; with 0 only directions count
    gamma: float

    def directions(self, x: np.ndarray) -> np.ndarray:
        """(N, D + 1) unit vectors."""
        lifted = np.full((len(x), x.shape[1] + 1), self.lift, np.float32)
        np.multiply(x - self.centre, self.scale, out=lifted[:, :-1])
        lifted /= np.maximum(np.linalg.norm(lifted, axis=1, keepdims=True), 1e-12)
        return lifted

    def likeness(self, x: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
        values = self.directions(x) @ (self.gamma * landmarks.T)
        values -= self.gamma
        return np.exp(values, out=values)


@dataclass(frozen=True)
class Basis:
    """Features that are centred and orthogonal over the training rows, so that any ridge penalty costs a division."""

    geometry: Geometry
    landmarks: np.ndarray  # (M, D + 1)
    mean: np.ndarray  # (M,) of the likeness to each landmark
    projection: np.ndarray  # (M, M)

    def features(self, x: np.ndarray) -> np.ndarray:
        return (self.geometry.likeness(x, self.landmarks) - self.mean) @ self.projection


def fit_basis(geometry: Geometry, x: np.ndarray, landmark_rows: np.ndarray) -> tuple[Basis, np.ndarray]:
    """The basis, and the features of `x`."""
    landmarks = geometry.directions(x[landmark_rows])
    likeness = geometry.likeness(x, landmarks)
    exact = landmarks.astype(float)
    among = np.exp(geometry.gamma * (exact @ exact.T - 1)) + _JITTER * np.eye(len(exact))
    whitening = linalg.lapack.dtrtri(linalg.cholesky(among))[0].astype(np.float32)
    mean = likeness.mean(axis=0, dtype=float).astype(np.float32)
    likeness -= mean
    white = linalg.blas.strmm(1.0, whitening, likeness.T, trans_a=True, overwrite_b=True).T
    features, rotation = orthogonalise(white)
    return Basis(geometry, landmarks, mean, whitening @ rotation), features


def orthogonalise(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The features turned so that their columns are orthogonal, and the turn."""
    if len(features) < features.shape[1]:
        span = linalg.qr(features.T, mode="economic")[0]
        turned, rotation = orthogonalise(features @ span)
        return turned, span @ rotation
    rotation = linalg.eigh(features.T @ features, driver="evd")[1]
    return features @ rotation, rotation
