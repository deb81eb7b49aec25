"""From predictions, probabilities and labels collected elsewhere to an interval."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opal_lib.core.arrays import Floats, Ints, finite
from opal_lib.core.errors import OpalError
from opal_lib.core.row_order import check_row_order, row_indexes
from opal_lib.core.seeds import permutation
from opal_lib.estimands.base import Estimand
from opal_lib.estimands.joint import EstimandSet, checked_estimands
from opal_lib.estimands.on_arrays import (
    Arrays,
    Classes,
    by_label,
    check_paired,
    class_probabilities,
    cluster_codes,
    label_named,
)
from opal_lib.inference.engine import infer
from opal_lib.inference.interval_method import IntervalMethod, todays_method
from opal_lib.inference.outside import OutsideErrors, density_ratios
from opal_lib.inference.results import Interval, JointResult
from opal_lib.inference.samples import WeightedSample, has_any_label
from opal_lib.inference.tuning import Tuning
from opal_lib.labels.base import Label
from opal_lib.method.cross_fit import CrossFit, split, tuned_predictions
from opal_lib.method.training import Requested, TrainingSet
from opal_lib.method.update_lambda import lambda_from_labels
from opal_lib.models.factory import combine_predictions
from opal_lib.tables.cells import cell_text

# More folds than a campaign has, since they are cheap here. Five give intervals up to 1% wider.
_FOLDS = 10
MARGIN_NOTE = "opal_margin"  # the key of the margin, among the `attrs` of a campaign's table


@dataclass(frozen=True)
class OutsideLabels:
    """Labelled rows from outside the groups that an estimand is about, for `analyze` to use too.

    They are weighted to resemble the groups, which is called the density-ratio correction.
    It assumes that, given the features, the label behaves outside the groups as it does inside.
    If that is false, the interval is wrong.

    Attributes:
        predictions: The prediction for each outside row, made without these labels.
        labels: The label of each outside row.
        features: The features of each outside row.
        pool_features: The same features, for each row of the pool.

    Examples:
        >>> from opal_lib import Mean
        >>> x = np.linspace(0, 1, 40)
        >>> labels = np.where(np.arange(40) % 4 == 0, x + 1, np.nan)
        >>> outside = OutsideLabels(predictions=x, labels=x + 1, features=x, pool_features=x)
        >>> round(analyze(Mean(), x, labels, 0.25, outside=outside).estimate, 6)
        1.5
    """

    predictions: ArrayLike
    labels: ArrayLike
    features: ArrayLike
    pool_features: ArrayLike


def analyze(
    estimand: Estimand,
    predictions: Arrays,
    labels: Arrays,
    probabilities: ArrayLike,
    *,
    alpha: float = 0.05,
    estimator: Literal["one_step", "tmle"] = "one_step",
    tune_lambda: bool = True,
    binary: bool | None = None,
    outside: OutsideLabels | None = None,
    classes: Classes | None = None,
    clusters: ArrayLike | None = None,
    margin: float | None = None,
) -> Interval:
    """Compute one estimand's interval from labels that were collected elsewhere.

    No row's prediction or probability may depend on its own label. This cannot be checked.

    Args:
        estimand: What to estimate, such as `Mean()`.
        predictions: The predicted label of every row of the pool. Several columns are combined on
            held-out labels. For a categorical label, a column of probabilities for each class.
        labels: The label of every row of the pool, with NaN where the row was not drawn. For
            several labels, give both this and `predictions` as a dict or a table by their names.
        probabilities: Every row's probability of being drawn, or one number for uniform sampling.
        alpha: The probability that an interval misses, above 0 and at most 0.5.
        estimator: "one_step", or "tmle" for targeted maximum likelihood. That needs a single binary
            or continuous label, and so does `outside`.
        tune_lambda: Whether to tune λ, the weight given to the predictions, by cross-fitting. It is
            not tuned when `outside` is given, or for a column of `Campaign.table()`. A single
            column of predictions is not recalibrated.
        binary: Whether the label is binary. By default it is if every label is 0 or 1.
        outside: Labelled rows from outside the groups, for the density-ratio correction.
        classes: Every class, if the label is categorical. For several labels, a dict by name.
        clusters: Each row's cluster, if the rows are not independent draws from the population.
        margin: The share to add to the draw's variance, if the predictions were cross-fitted on
            these labels. A campaign's status has its own. The default is that one if the
            predictions are a column of `Campaign.table()`, and otherwise 0.

    Returns:
        The estimate, its intervals, and any warnings about them.

    Raises:
        OpalError: If the arrays differ in length, pandas objects differ in their rows' order, a
            probability is out of range, the number of labels does not fit the probabilities, or
            the estimand does not suit the label.

    Examples:
        >>> from opal_lib import Mean
        >>> predictions, labels = [0.2, 0.4, 0.6, 0.8], [0, np.nan, np.nan, 1]
        >>> round(analyze(Mean(), predictions, labels, probabilities=0.5).estimate, 6)
        0.5
    """
    options: dict[str, Any] = {"alpha": alpha, "estimator": estimator, "tune_lambda": tune_lambda}
    options |= {"classes": classes, "clusters": clusters, "margin": margin}
    return analyze_jointly(
        [estimand], predictions, labels, probabilities, binary=binary, outside=outside, **options
    ).intervals[0]


def analyze_jointly(
    estimands: Sequence[Estimand],
    predictions: Arrays,
    labels: Arrays,
    probabilities: ArrayLike,
    *,
    alpha: float = 0.05,
    estimator: Literal["one_step", "tmle"] = "one_step",
    tune_lambda: bool = True,
    binary: bool | None = None,
    outside: OutsideLabels | None = None,
    classes: Classes | None = None,
    clusters: ArrayLike | None = None,
    margin: float | None = None,
) -> JointResult:
    """Compute the intervals of several estimands from one sample, and their covariance.

    No row's prediction or probability may depend on its own label. This cannot be checked.

    Args:
        estimands: What to estimate.
        predictions: The predicted label of every row of the pool. Several columns are combined on
            held-out labels. For a categorical label, a column of probabilities for each class.
        labels: The label of every row of the pool, with NaN where the row was not drawn. For
            several labels, give both this and `predictions` as a dict or a table by their names.
        probabilities: Every row's probability of being drawn, or one number for uniform sampling.
        alpha: The probability that an interval misses, above 0 and at most 0.5.
        estimator: "one_step", or "tmle" for targeted maximum likelihood. That needs a single binary
            or continuous label, and so does `outside`.
        tune_lambda: Whether to tune λ, the weight given to the predictions, by cross-fitting. It is
            not tuned when `outside` is given, or for a column of `Campaign.table()`. A single
            column of predictions is not recalibrated.
        binary: Whether the label is binary. By default it is if every label is 0 or 1.
        outside: Labelled rows from outside the groups, for the density-ratio correction.
        classes: Every class, if the label is categorical. For several labels, a dict by name.
        clusters: Each row's cluster, if the rows are not independent draws from the population.
        margin: The share to add to the draw's variance, if the predictions were cross-fitted on
            these labels. A campaign's status has its own. The default is that one if the
            predictions are a column of `Campaign.table()`, and otherwise 0.

    Returns:
        An interval for each estimand, in order. Their simultaneous limits hold all at once.

    Raises:
        OpalError: For the same reasons as `analyze`.

    Examples:
        >>> from opal_lib import Mean, Quantile
        >>> result = analyze_jointly([Mean(), Quantile(0.5)], [2, 2, 8], [1, 2, 9], 1.0)
        >>> [round(interval.estimate, 6) for interval in result.intervals]
        [4.0, 2.0]
    """
    if not 0 < alpha <= 0.5:
        raise OpalError(f"alpha is the chance of a miss, above 0 and at most 0.5, not {alpha}.")
    if estimator not in ("one_step", "tmle"):
        raise OpalError(f'estimator must be "one_step" or "tmle", not {estimator!r}.')
    has_names = isinstance(labels, Mapping) or (
        isinstance(labels, pd.DataFrame) and labels.shape[1] > 1
    )
    names = list(cast(Mapping[str, Any], labels)) if has_names else None
    given = by_label(names, {"predictions": predictions, "labels": labels}, {"classes": classes})
    kinds, forecasts, values = zip(*(_checked(binary, *one) for one in given), strict=True)
    size = len(forecasts[0])
    if any(len(one) != size for one in values):
        raise OpalError("Every label must have the same number of rows.")
    if (names or classes is not None) and (estimator == "tmle" or outside is not None):
        raise OpalError("tmle and outside need one binary or continuous label.")
    joint = checked_estimands(
        estimands, None, size, kinds, estimator == "tmle", cluster_codes(clusters, size)
    )
    check_paired(
        estimands,
        predictions=predictions,
        labels=labels,
        probabilities=probabilities,
        clusters=clusters,
        pool_features=outside and outside.pool_features,
    )
    rows, pi = _drawn(has_any_label(values), probabilities)
    noted = _noted_margin(predictions)
    margin = (noted or 0.0) if margin is None else margin
    if not (isinstance(margin, Real) and 0 <= margin < np.inf):
        raise OpalError(f"margin is a share of the variance, zero or more, not {margin!r}.")
    # A campaign's predictions are tuned already, each on the labels of the other folds.
    tunes, method = tune_lambda and outside is None and noted is None, todays_method()
    known = [Requested(rows, pi, one[rows], np.ones_like(rows), k) for k, one in enumerate(values)]
    fitted = (_cross_fit(*one, joint, method, tunes) for one in zip(forecasts, known, strict=True))
    tuned, spreads = zip(*fitted, strict=True)
    sample = WeightedSample(tuned, spreads, [one.labels for one in known], rows, pi, margin=margin)
    outside_errors = None if outside is None else _outside(outside, joint)
    return infer(sample, joint, alpha, method, estimator == "tmle", outside=outside_errors)


def _noted_margin(predictions: Arrays) -> float | None:
    """The margin that `Campaign.table` notes on its columns, if these are some of them."""
    parts = predictions.values() if isinstance(predictions, Mapping) else [predictions]
    notes = (one.attrs for one in parts if isinstance(one, pd.Series | pd.DataFrame))
    return max((note[MARGIN_NOTE] for note in notes if MARGIN_NOTE in note), default=None)


def _checked(
    binary: bool | None,
    name: str,
    predictions: ArrayLike,
    labels: ArrayLike,
    classes: Sequence[object] | None,
) -> tuple[Label, Floats, Floats]:
    """One label, its predictions, and its value on every row of the pool."""
    if classes is not None:
        label = label_named(name, False, classes)
        forecast = class_probabilities(predictions, label.class_names)
        codes, levels = pd.factorize(pd.Series(labels))
        places = [label.class_number(level) if cell_text(level) else np.nan for level in levels]
        labels = np.array([*places, np.nan])[codes]
        return label, forecast, finite(labels, "labels", len(forecast), flat=True, allow_nan=True)
    several = np.ndim(predictions) == 2 and np.shape(predictions)[1] > 1
    forecast = finite(predictions, "predictions", flat=not several, allow_nan=several)
    values = finite(labels, "labels", len(forecast), flat=True, allow_nan=True)
    zero_or_one = bool(np.isin(values[~np.isnan(values)], (0, 1)).all())
    if binary and not zero_or_one:
        raise OpalError("binary is true, but some labels are neither 0 nor 1.")
    label = label_named(name, zero_or_one if binary is None else binary, None)
    return label, forecast if several else label.likelihood.clipped(forecast), values


def _cross_fit(
    given: Floats, requested: Requested, joint: EstimandSet, method: IntervalMethod, tunes: bool
) -> tuple[Floats, Floats]:
    """One label's predictions and spreads, cross-fitted and tuned as a campaign's are.

    Only the model differs. A single column is taken as it is, and several are combined.
    """
    likelihood, groups = joint.labels[requested.label].likelihood, joint.groups
    every = TrainingSet(requested.labelled, np.zeros(0, np.intp))
    folds = split(every, permutation(len(given), 0, 0) % _FOLDS, _FOLDS)
    forecast, held_out = np.empty((len(given), *likelihood.row_shape)), []
    combines = tunes if likelihood.row_shape else given.ndim == 2
    for fold in folds:
        known, own = fold.training.known, given
        if combines:
            own = combine_predictions(given, known.rows, known.labels, likelihood)
        forecast[fold.rows] = own[fold.rows]
        held_out.append(own[known.rows])

    def tuner(training: TrainingSet, held_out: Floats) -> Tuning:
        if tunes and given.ndim == 1:
            return lambda_from_labels(joint, method, training, held_out)
        return Tuning.none(len(joint.group_names))

    tuned = tuned_predictions(CrossFit(forecast, held_out), folds, tuner, groups, likelihood)
    if likelihood.discrete:
        # Only the variances' ratios matter, and predictions of exactly 0 and 1 would give 0 / 0.
        variance = np.maximum(tuned.predictions * (1 - tuned.predictions), 1e-30)
        return tuned.predictions, np.sqrt(variance)
    spread = np.empty(len(given))
    for fold, tuning, own in zip(folds, tuned.tunings, held_out, strict=True):
        known = fold.training.known
        errors = known.labels - tuning.apply(own, groups[known.rows], likelihood)
        spread[fold.rows] = np.sqrt(np.mean(errors**2)) if errors.any() else 1e-12
    return tuned.predictions, spread


def _drawn(has_label: np.ndarray, probabilities: ArrayLike) -> tuple[Ints, Floats]:
    """Check the probabilities, and return the labelled rows' positions and probabilities."""
    size = len(has_label)
    one_for_all = np.ndim(probabilities) == 0
    given = np.full(size, probabilities) if one_for_all else probabilities
    pi = finite(given, "probabilities", size, flat=True)
    if len(wrong := np.flatnonzero((pi <= 0) | (pi > 1 + 1e-9))):
        raise OpalError(
            f"probabilities[{wrong[0]}] is {pi[wrong[0]]:g}. Every row, labelled or not, "
            "needs a chance above 0 and at most 1: a sample says nothing of rows it could not draw."
        )
    rows, pi = np.flatnonzero(has_label), np.minimum(pi, 1)
    if len(rows) < 2:
        raise OpalError("At least two rows must have a label.")
    expected, deviation = pi.sum(), np.sqrt(pi @ (1 - pi))
    if abs(len(rows) - expected) > 6 * deviation + 1:
        raise OpalError(
            f"{len(rows):,} rows have a label, but the probabilities add up to {expected:,.1f}. "
            "Give each row's chance of being drawn, and NaN for a label that was not."
        )
    return rows, pi[rows]


def _outside(given: OutsideLabels, estimand_set: EstimandSet) -> OutsideErrors:
    if not all(estimand.linear for estimand in estimand_set.members):
        raise OpalError(
            "The density-ratio correction needs an estimand that is linear in the label."
        )
    own_rows = ("predictions", "labels", "features")
    check_row_order(row_indexes({f"outside.{name}": getattr(given, name) for name in own_rows}))
    labels = finite(given.labels, "outside.labels", flat=True)
    errors = labels - finite(given.predictions, "outside.predictions", len(labels), flat=True)
    outside_x = finite(given.features, "outside.features", len(labels)).reshape(len(labels), -1)
    size = estimand_set.size
    pool_x = finite(given.pool_features, "outside.pool_features", size).reshape(size, -1)
    if pool_x.shape[1] != outside_x.shape[1]:
        raise OpalError("outside.features and outside.pool_features must have the same columns.")
    centre, scale = pool_x.mean(axis=0), np.maximum(pool_x.std(axis=0), 1e-12)
    pool_x, outside_x = (pool_x - centre) / scale, (outside_x - centre) / scale
    codes = range(len(estimand_set.group_names))
    weights = np.array(
        [density_ratios(pool_x[estimand_set.groups == code], outside_x) for code in codes]
    )
    return OutsideErrors(np.tile(errors, (len(weights), 1)), weights)
