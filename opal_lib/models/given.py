"""What is known of a label before any is seen: what its prediction columns say, in each form."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from opal_lib.core.arrays import Floats, Ints
from opal_lib.encoders.inputs import Inputs
from opal_lib.encoders.tabular import NumericEncoder
from opal_lib.labels.likelihoods import FLAT_PRIOR_VARIANCE, Likelihood
from opal_lib.models import priors
from opal_lib.models.base import Term
from opal_lib.models.priors import Normal
from opal_lib.models.softmax import normalized

# With many columns times classes, a slope for each column of votes is costly and poorly known.
_MOST_VOTE_CELLS, _FEW_VOTERS = 600, 8
_LEAST_AGREEMENT = 0.01  # so that every column of votes keeps some weight


class GivenPrediction:
    """The user's prediction of a label. This class stands for none, and each subclass reads a form.

    Attributes:
        exists: Whether there is a prediction.
        hard: Whether it is a binary label's, and holds only 0 and 1.
        doubt: How far it is shrunk toward the flat forecast until labels have checked it.
    """

    exists = hard = False
    doubt = 0.0

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood

    def as_given(self, inputs: Inputs) -> Floats:
        """The prediction in the shape of a forecast. A probability may be zero."""
        return np.full((len(inputs), *self.likelihood.row_shape), self.likelihood.flat)

    def shrunk(self, inputs: Inputs) -> Floats:
        """The forecast before any label. It rules out no value of the label."""
        return self.likelihood.shrunk(self.as_given(inputs), self.doubt)

    def terms(self, inputs: Inputs) -> list[Term]:
        """The terms that recalibrate one column. Their prior means give back the prediction."""
        return []


@dataclass(frozen=True)
class LabelInfo:
    """What a label's models are built from."""

    given: GivenPrediction
    group_count: int = 1
    categories: tuple[range, ...] = ()  # the scaled features that are one category's indicators

    @property
    def likelihood(self) -> Likelihood:
        return self.given.likelihood


class NumberColumn(GivenPrediction):
    """One column in the label's unit, or an ensemble's consensus. `column` is the pool's."""

    exists = True

    def __init__(self, likelihood: Likelihood, column: pd.Series) -> None:
        super().__init__(likelihood)
        self._scale = NumericEncoder(column).scale

    def as_given(self, inputs: Inputs) -> Floats:
        return inputs.prediction.raw.ravel()

    def terms(self, inputs: Inputs) -> list[Term]:
        slope = Term(inputs.prediction.scaled, Normal(self._scale, FLAT_PRIOR_VARIANCE))
        return [slope, Term(inputs.prediction.ranks, priors.RANK_SLOPE), _bumps(inputs)]


class ProbabilityColumn(GivenPrediction):
    """One column of a binary label's probabilities, or an ensemble's consensus."""

    exists = True

    def __init__(self, likelihood: Likelihood, column: pd.Series) -> None:
        super().__init__(likelihood)
        known = column.dropna().to_numpy(float)
        self.hard, self.doubt = bool(np.isin(known, (0, 1)).all()), likelihood.doubt(known)

    def as_given(self, inputs: Inputs) -> Floats:
        return inputs.prediction.raw.ravel()

    def terms(self, inputs: Inputs) -> list[Term]:
        log_odds = self.likelihood.link(self.shrunk(inputs))[:, None]
        ranks = Term(inputs.prediction.ranks, priors.RANK_SLOPE)
        terms = [Term(log_odds, priors.LOG_ODDS_SLOPE), ranks]
        if self.hard:
            return terms
        extreme = self.likelihood.link(inputs.prediction.raw) - log_odds
        return [*terms, Term(extreme, priors.EXTREME_LOG_ODDS_SLOPE), _bumps(inputs)]


def _bumps(inputs: Inputs) -> Term:
    """Radial basis functions, which let the recalibration bend."""
    return Term(np.exp(-((inputs.prediction.ranks - priors.BUMP_CENTRES) ** 2)), priors.BUMP_HEIGHT)


def one_column(likelihood: Likelihood, column: pd.Series) -> GivenPrediction:
    """The mean of a discrete label is a probability, and so is its prediction."""
    return (ProbabilityColumn if likelihood.discrete else NumberColumn)(likelihood, column)


class Tempering(NamedTuple):
    """Raises probabilities to a `power`, and then spreads the share `doubt` over all classes."""

    power: float
    doubt: float

    def apply(self, probabilities: Floats) -> Floats:
        sharpened = normalized(probabilities**self.power)
        return (1 - self.doubt) * sharpened + self.doubt / probabilities.shape[1]


class ClassPrediction(GivenPrediction, ABC):
    """A prediction of a label with classes.

    Attributes:
        intercept_variance: The prior variance of each class's intercept in the recalibration.
    """

    exists = True

    def __init__(self, likelihood: Likelihood) -> None:
        super().__init__(likelihood)
        self.class_count = likelihood.class_count
        self.intercept_variance = np.full(self.class_count, priors.CLASS_VARIANCE)

    @abstractmethod
    def softmax_terms(self, inputs: Inputs, tempering: Tempering) -> list[Term]:
        """The terms of the recalibration. Their prior means give about the tempered forecast."""

    def embedding(self, inputs: Inputs) -> sparse.csr_array:
        """Vectors of about unit length, which are close for rows with similar predictions."""
        return sparse.csr_array(np.sqrt(self.as_given(inputs)))


class ClassProbabilities(ClassPrediction):
    """A column of probabilities for each of the `listed` classes.

    Any further columns hold the classes named by models that are under evaluation.
    """

    doubt = priors.PROBABILITIES_DOUBT

    def __init__(self, likelihood: Likelihood, listed: Sequence[int]) -> None:
        super().__init__(likelihood)
        self._listed = list(listed)
        self.intercept_variance[:] = priors.UNLISTED_CLASS_VARIANCE
        self.intercept_variance[self._listed] = priors.LISTED_CLASS_VARIANCE

    def _parts(self, inputs: Inputs) -> list[Floats]:
        assert inputs.class_predictions is not None
        return np.hsplit(inputs.class_predictions, [len(self._listed)])

    def as_given(self, inputs: Inputs) -> Floats:
        """Classes without a probability share what the others leave."""
        given = np.full((len(inputs), self.class_count), np.nan)
        given[:, self._listed] = self._parts(inputs)[0]
        gaps = np.isnan(given)
        rest = np.maximum(1 - np.nansum(given, axis=1), 0) / np.maximum(gaps.sum(axis=1), 1)
        given = np.where(gaps, rest[:, None], given)
        given[~given.any(axis=1)] = 1.0
        return normalized(given)

    def softmax_terms(self, inputs: Inputs, tempering: Tempering) -> list[Term]:
        given = self.as_given(inputs)
        # The slopes below sharpen the forecast, so they start from half the fitted power.
        softer = Tempering(tempering.power / 2, max(tempering.doubt, priors.LEAST_DOUBT))
        soft = normalized(given**softer.power)
        second, first = np.partition(soft, -2, axis=1)[:, -2:].T[:, :, None]
        answers = self.likelihood.observed(self._parts(inputs)[1].T)
        top_margin = (soft == first) * (first - second)
        return [
            *(Term(own, priors.EVALUATED_ANSWER_SLOPE) for own in answers),
            Term(np.log(softer.apply(given)), priors.LOG_PROBABILITY_SLOPE),
            *(Term(own, priors.CONFIDENCE_SLOPE) for own in (soft, soft / first, top_margin)),
        ]


class ClassVotes(ClassPrediction):
    """One or more columns that each name a class. `votes` holds those of the pool's rows."""

    doubt = priors.VOTES_DOUBT

    def __init__(self, likelihood: Likelihood, votes: Floats) -> None:
        super().__init__(likelihood)
        self._count = count = votes.shape[1]
        self._weights = np.full(count, 1 / count)
        # Two columns agree with each other equally, so it takes three to tell them apart.
        if count > 2:
            self._weights = normalized(self._agreement(_codes(votes)) + _LEAST_AGREEMENT)

    def _agreement(self, codes: Ints) -> Floats:
        """How much more often than by chance each column names the class that the others do."""
        one_hot = self._one_hot(codes)
        totals = one_hot @ sparse.vstack([sparse.eye_array(self.class_count)] * self._count)
        own = one_hot.sum(axis=0).reshape(self._count, -1)
        others = own.sum(axis=0) - own
        rows, columns = np.nonzero(codes >= 0)
        alike = sparse.csr_array(totals)[rows, codes[rows, columns]] - 1
        present = (codes >= 0).sum(axis=1)[rows] - 1
        matches, pairs = (np.bincount(columns, n, self._count) for n in (alike, present))
        chance = (normalized(own + 1e-9) * normalized(others + 1e-9)).sum(axis=1)
        return np.maximum(matches / np.maximum(pairs, 1) - chance, 0)

    def _one_hot(self, codes: Ints) -> sparse.csr_array:
        """An indicator for each pair of a column and a class."""
        rows, columns = np.nonzero(codes >= 0)
        places = columns * self.class_count + codes[rows, columns]
        shape = len(codes), self._count * self.class_count
        return sparse.csr_array((np.ones(len(rows)), (rows, places)), shape=shape)

    def as_given(self, inputs: Inputs) -> Floats:
        """Each class's share of the row's weighted votes."""
        shares = np.zeros((len(inputs), self.class_count + 1))  # the last is for the gaps
        for column, weight in zip(_codes(inputs.class_predictions).T, self._weights, strict=True):
            shares[np.arange(len(inputs)), column] += weight
        shares = shares[:, :-1]
        shares[~shares.any(axis=1)] = 1.0
        return normalized(shares)

    def softmax_terms(self, inputs: Inputs, tempering: Tempering) -> list[Term]:
        shares = self.as_given(inputs)
        terms = [Term(np.log(tempering.apply(shares)), priors.LOG_VOTE_SHARE_SLOPE)]
        if self._count == 1:
            return terms
        terms.append(Term(shares, priors.VOTE_SHARE_SLOPE))
        if self._count * self.class_count <= _MOST_VOTE_CELLS or self._count <= _FEW_VOTERS:
            assert inputs.class_predictions is not None
            variance = min(1.0, priors.VOTER_VARIANCE / self._count**priors.VOTER_VARIANCE_POWER)
            votes = self.likelihood.observed(inputs.class_predictions.T)
            terms += [Term(column, Normal(0.0, variance)) for column in votes]
        return terms

    def embedding(self, inputs: Inputs) -> sparse.csr_array:
        weights = np.sqrt(np.repeat(self._weights, self.class_count))
        each = self._one_hot(_codes(inputs.class_predictions)) * weights
        return sparse.hstack([super().embedding(inputs), each], format="csr") / np.sqrt(2)


def _codes(votes: Floats | None) -> Ints:
    assert votes is not None
    return np.nan_to_num(votes, nan=-1).astype(int)
