"""The paper's data generators. Rows are in the order training, validation, test."""

from typing import NamedTuple

import numpy as np

HALF_SIDE = 2 * np.sqrt(np.arccos(1 / np.sqrt(5)))


class Sample(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    size: int  # of the training set, and of the validation set

    def part(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        rows = {
            "train": slice(self.size),
            "validation": slice(self.size, 2 * self.size),
            "test": slice(2 * self.size, None),
            "seen": slice(2 * self.size),
        }[name]
        return self.X[rows], self.y[rows]

    def split(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [(np.arange(self.size), np.arange(self.size, 2 * self.size))]


def _with_noise(signal: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A signal-to-noise ratio of 2."""
    noise = rng.standard_normal(len(signal))
    return signal + noise * np.linalg.norm(signal) / (2 * np.linalg.norm(noise))


def elastic_net(n_features: int, seed: int) -> Sample:
    """The paper does not say where the 15 ones lie. Here they lie at random."""
    rng, places = np.random.default_rng(seed), np.arange(n_features)
    root = np.linalg.cholesky(0.5 ** np.abs(places[:, None] - places))
    X = rng.standard_normal((500, n_features)) @ root.T
    return Sample(X, _with_noise(X[:, rng.permutation(places)[:15]].sum(axis=1), rng), 100)


def sparse_group_lasso(n_features: int, seed: int) -> Sample:
    rng, coef = np.random.default_rng(seed), np.zeros((5, n_features // 5))
    coef[:, :5] = np.arange(1, 6)[:, None] + np.arange(5)
    X = rng.standard_normal((900, n_features))
    return Sample(X, _with_noise(X @ coef.ravel(), rng), 300)


def inside_ellipses(points: np.ndarray) -> np.ndarray:
    squares = points**2
    return (squares @ [1 / 4, 1] <= 1) | (squares @ [1, 1 / 4] <= 1)


def svm(seed: int) -> Sample:
    rng = np.random.default_rng(seed)
    points = rng.uniform(-HALF_SIDE, HALF_SIDE, (500, 2))
    labels = np.where(inside_ellipses(points), -1, 1)
    return Sample(points + 0.2 * rng.standard_normal(points.shape), labels, 100)
