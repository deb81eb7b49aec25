"""A Gaussian process, and its kernels.

With hundreds of labels it is the most accurate of the built-in models, and a single fit gives all
its leave-one-out predictions. Binary labels use Laplace's approximation. Rows with equal inputs are
merged into one "site", which has their mean label.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.glm import GAUSSIAN, without_own_label
from opal_lib.encoders.inputs import Inputs
from opal_lib.models import priors
from opal_lib.models.base import Model
from opal_lib.models.linear import GroupMeanModel

# The cost is cubic in the number of sites, so only the latest are used. The other models still
# train on every row.
_MOST_SITES = 1200
_BLOCK_ROWS = 256
_MOST_NEWTON_STEPS, _NEWTON_TOLERANCE = 20, 0.01  # a step's mean square, in log odds
_LEAST_CURVATURE = 1e-4
_TOTAL_VARIANCE = 1.5  # of the coordinates, so that typical rows are Matérn's √3 apart


class Kernel(ABC):
    """A measure of how alike two rows are."""

    name: str
    candidates: priors.Candidates  # the hyperparameters to try on a binary or continuous label
    greatest_amplitude = priors.GREATEST_AMPLITUDE

    @abstractmethod
    def set_sites(self, sites: Inputs) -> None:
        """Keep what is needed of the training rows."""

    @abstractmethod
    def similarities(self, inputs: Inputs, lengths: Sequence[float]) -> Iterator[Floats]:
        """For each length scale, a matrix of these rows by the sites."""


class _Matern(Kernel):
    """A Matérn 3/2 kernel. It is most of the cost of scoring a pool, so it computes in place."""

    @abstractmethod
    def _coordinates(self, inputs: Inputs) -> Floats: ...

    def set_sites(self, sites: Inputs) -> None:
        points = self._coordinates(sites)
        self._unit = np.sqrt(_TOTAL_VARIANCE / max(points.var(axis=0).sum(), 1e-9))
        self._points = points * self._unit
        self._norms = (self._points**2).sum(axis=1)

    def similarities(self, inputs: Inputs, lengths: Sequence[float]) -> Iterator[Floats]:
        points = self._coordinates(inputs) * self._unit
        squares = points @ (-2 * self._points.T)
        squares += (points**2).sum(axis=1)[:, None]
        squares += self._norms
        distances = np.sqrt(np.maximum(squares, 0, out=squares), out=squares)
        for length in lengths:
            scaled = distances * (-1 / length)
            matern = np.exp(scaled)
            matern *= np.subtract(1, scaled, out=scaled)
            yield matern


class FeatureKernel(_Matern):
    """Compares features and predictions, and any fingerprints by their Tanimoto similarity."""

    name, candidates = "kernel", priors.FEATURE_KERNEL

    def _coordinates(self, inputs: Inputs) -> Floats:
        return np.hstack(
            [inputs.features.ranks, inputs.prediction.ranks, inputs.groups[:, None] == 0]
        )

    def set_sites(self, sites: Inputs) -> None:
        super().set_sites(sites)
        if sites.fingerprints is not None:
            self._fingerprints = np.ascontiguousarray(sites.fingerprints.sqrt().toarray().T)
            self._fingerprint_sizes = sites.fingerprints.sum(axis=1)

    def similarities(self, inputs: Inputs, lengths: Sequence[float]) -> Iterator[Floats]:
        materns = super().similarities(inputs, lengths)
        if inputs.fingerprints is None:
            return materns
        shared = inputs.fingerprints.sqrt() @ self._fingerprints
        sizes = inputs.fingerprints.sum(axis=1)[:, None] + self._fingerprint_sizes
        tanimoto, share = shared / np.maximum(sizes - shared, 1e-6), priors.FINGERPRINT_SHARE
        return ((1 - share) * matern + share * tanimoto for matern in materns)


class EmbeddingKernel(_Matern):
    """Compares the embeddings of the rows' text and images."""

    name, candidates = "embedding kernel", priors.EMBEDDING_KERNEL
    greatest_amplitude = priors.GREATEST_EMBEDDING_AMPLITUDE

    def _coordinates(self, inputs: Inputs) -> Floats:
        assert inputs.media is not None
        return inputs.media.embeddings.astype(float)


class EnsembleKernel(Kernel):
    """A Laplace kernel on the predictions and features. It is rough, as suits discrete grades."""

    name, candidates = "patterns", priors.ENSEMBLE_KERNEL

    def set_sites(self, sites: Inputs) -> None:
        assert sites.ensemble is not None
        self._predictions, self._features = sites.ensemble.agreeing, sites.features.ranks
        self._spread = np.sqrt(self._features.var(axis=0).sum().round(12))

    def similarities(self, inputs: Inputs, lengths: Sequence[float]) -> Iterator[Floats]:
        assert inputs.ensemble is not None
        distances = cdist(inputs.ensemble.agreeing, self._predictions, "cityblock")
        distances *= priors.ENSEMBLE_DISTANCE
        if self._spread:
            weight = priors.ENSEMBLE_FEATURE_DISTANCE / self._spread
            distances += weight * cdist(inputs.features.ranks, self._features)
        return (np.exp(distances * (-1 / length)) for length in lengths)


class _ZeroMean:
    """Stands in for a linear model that has no terms."""

    family = GAUSSIAN
    coefficients = prior_mean = prior_variance = np.zeros(0)

    def basis(self, inputs: Inputs) -> Floats:
        return np.zeros((len(inputs), 0))


class GaussianProcess(Model):
    """Adds a kernel to a linear model, which must be fitted first, and fits the two together.

    With no linear model, it regresses any number of columns on one kernel matrix. Inside this
    class the sites are therefore on an array's last axis. `candidates` replaces the kernel's own.
    """

    prior_share = priors.FAVOURED_SHARE

    def __init__(
        self,
        kernel: Kernel,
        base: GroupMeanModel | None,
        candidates: priors.Candidates | None = None,
    ) -> None:
        self._kernel, self._base = kernel, base or _ZeroMean()
        self._candidates = candidates or kernel.candidates
        self.name = kernel.name

    def fit(self, inputs: Inputs, labels: Floats, baseline: Floats) -> Floats:
        _, first, site = np.unique(inputs.identity, return_index=True, return_inverse=True)
        if len(first) <= _MOST_SITES:
            return self._fit_sites(inputs.take(first), site, labels.T).T
        is_late = np.isin(site, np.argsort(first)[-_MOST_SITES:])
        late, early = np.flatnonzero(is_late), np.flatnonzero(~is_late)
        held_out = np.empty(labels.shape)
        held_out[late] = self.fit(inputs.take(late), labels[late], baseline[late])
        held_out[early] = self.predict(inputs.take(early), baseline[early])
        return held_out

    def _fit_sites(self, sites: Inputs, site: Ints, labels: Floats) -> Floats:
        """`site` holds the number of each label's site."""
        base, family, counts = self._base, self._base.family, np.bincount(site)
        means = np.apply_along_axis(lambda column: np.bincount(site, column), -1, labels) / counts
        basis = base.basis(sites)
        eta = basis @ base.coefficients
        start = family.mean(eta)
        within_site_squares = float(((labels - means[..., site]) ** 2).sum())
        self._length, self._amplitude, similarity = self._choose_hyperparameters(
            sites, means - start, counts, within_site_squares
        )
        if family is not GAUSSIAN:
            typical_curvature = float(family.variance(start) @ counts / len(site))
            on_link = priors.LOG_ODDS_AMPLITUDE_FACTOR * self._amplitude / typical_curvature
            self._amplitude = min(on_link, self._kernel.greatest_amplitude)
        covariance = self._amplitude * similarity + (basis * base.prior_variance) @ basis.T
        prior = basis @ base.prior_mean
        for _ in range(_MOST_NEWTON_STEPS):
            mean = family.mean(eta)
            curvature = np.maximum(family.variance(mean), _LEAST_CURVATURE)
            noise = 1 / (counts * curvature)
            factor = _cholesky(covariance, noise)
            self._dual = _solved(factor, eta - prior + (means - mean) / curvature)
            previous, eta = eta, prior + (covariance @ self._dual.T).T
            if family is GAUSSIAN or np.mean((eta - previous) ** 2) < _NEWTON_TOLERANCE:
                break
        self._coefficients = base.prior_mean + base.prior_variance * (self._dual @ basis)
        inverse = lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
        variance = noise - noise**2 * np.einsum("ij,ij->j", inverse, inverse)
        return without_own_label(eta[..., site], variance[site], labels, family)

    def _choose_hyperparameters(
        self, sites: Inputs, residuals: Floats, counts: Ints, within_site_squares: float
    ) -> tuple[float, float, Floats]:
        """Choose the length scale and variance ratio by the residuals' normal marginal likelihood.

        Returns those two, and the sites' similarities at that length scale.
        """
        self._kernel.set_sites(sites)
        lengths = list(self._candidates)
        matrices = dict(zip(lengths, self._kernel.similarities(sites, lengths), strict=True))

        def misfit(option: tuple[float, float]) -> float:
            length, ratio = option
            factor = _cholesky(matrices[length], 1 / (counts * ratio))
            squares = np.vdot(residuals, _solved(factor, residuals)) / ratio + within_site_squares
            log_determinant = 2 * np.log(factor.diagonal()).sum() + len(counts) * np.log(ratio)
            return counts.sum() * np.log(squares + 1e-300) + log_determinant

        options = sorted((length, r) for length in lengths for r in self._candidates[length])
        length, ratio = min(options, key=misfit) if len(options) > 1 else options[0]
        return length, ratio, matrices[length]

    def predict(self, inputs: Inputs, baseline: Floats) -> Floats:
        eta = self._base.basis(inputs) @ self._coefficients.T
        for start in range(0, len(inputs), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            (similarity,) = self._kernel.similarities(inputs.take(block), [self._length])
            eta[block] += self._amplitude * (similarity @ self._dual.T)
        return self._base.family.mean(eta)

    def describe(self) -> dict[str, Any]:
        return {"length_scale": self._length, "amplitude": round(float(self._amplitude), 6)}


def _cholesky(matrix: Floats, diagonal: Floats) -> Floats:
    shifted = matrix.copy()
    shifted.flat[:: len(diagonal) + 1] += diagonal
    factor, failed = lapack.dpotrf(shifted.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the kernel matrix is not positive definite")
    return factor


def _solved(factor: Floats, values: Floats) -> Floats:
    return lapack.dpotrs(factor, values.T, lower=True)[0].T
