"""The policy and the draw, on plain arrays."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from opal_lib.config.sections import PolicySettings
from opal_lib.core.arrays import Bools, Floats, finite
from opal_lib.core.errors import OpalError
from opal_lib.core.seeds import permutation
from opal_lib.estimands.base import Estimand
from opal_lib.estimands.joint import checked_estimands
from opal_lib.estimands.on_arrays import (
    Arrays,
    Classes,
    by_label,
    check_paired,
    class_probabilities,
    label_named,
)
from opal_lib.labels.base import Label
from opal_lib.policy.base import Candidates
from opal_lib.policy.kinds import policy_for
from opal_lib.sampling.draws import draw_rows


def choose_probabilities(
    estimand: Estimand | Sequence[Estimand],
    predictions: Arrays,
    budget: float,
    *,
    variance: Arrays | None = None,
    scores: ArrayLike | None = None,
    weights: Sequence[float] | None = None,
    kind: Literal["opal", "pointwise", "active", "uniform"] = "opal",
    knots: int = 5,
    degree: int = 3,
    monotone: bool = False,
    mix: float | None = None,
    floor: float = 0.1,
    classes: Classes | None = None,
) -> Floats:
    """Choose each row's probability of being labelled, so that the interval will be narrow.

    Each row has a score, which by default is how far its error is expected to move the estimate.
    The policy turns the scores into probabilities. Pass those to `draw`, and later to `analyze`.

    Args:
        estimand: What is to be estimated, or a list of estimands that will share the sample.
        predictions: One model's prediction for each row of the pool. For a binary label they are
            probabilities, and for a categorical one a column of them for each class. For several
            labels, give this and `variance` as a dict by their names.
        budget: The number of labels to buy.
        variance: Each row's expected squared error, or one number for all. A continuous label
            needs it; without it the label is taken to be binary.
        scores: Your own uncertainty for each row, to use in place of the default score.
        weights: The importance of each estimand, if there are several. The default is equal.
        kind: The policy. "opal" fits a smooth curve, a spline, from score to probability.
            "pointwise" is proportional to the score, "active" is active inference, and "uniform"
            is simple random sampling.
        knots: The number of interior knots of each group's spline.
        degree: The degree of that spline.
        monotone: Whether the probability must not fall as the score rises.
        mix: The share of uniform sampling. The default is 0.5 for "active", and otherwise 0.
        floor: The least probability, as a share of the uniform one.
        classes: Every class, if the label is categorical. For several labels, a dict by name.

    Returns:
        A probability for each row. They add up to `budget`.

    Raises:
        OpalError: If an array has the wrong length or a missing value, or an option is invalid.

    Examples:
        >>> from opal_lib import Mean
        >>> choose_probabilities(Mean(), [0.5, 0.5, 0.01, 0.99], budget=2).round(1).tolist()
        [0.7, 0.7, 0.3, 0.3]
    """
    names = list(predictions) if isinstance(predictions, Mapping) else None
    optional = {"variance": variance, "classes": classes}
    given = by_label(names, {"predictions": predictions}, optional)
    labels, forecasts, variances = zip(*(_checked(*one) for one in given), strict=True)
    size = len(forecasts[0])
    if any(len(forecast) != size for forecast in forecasts):
        raise OpalError("Every label's predictions must have the same number of rows.")
    if not 0 < budget <= size:
        raise OpalError(f"budget must be above 0 and at most the pool's {size:,} rows.")
    try:
        settings = PolicySettings(
            kind=kind, knots=knots, degree=degree, monotone=monotone, mix=mix, floor=floor
        )
    except ValidationError as error:
        problem = error.errors()[0]
        raise OpalError(f"{problem['loc'][0]} = {problem['input']!r}: {problem['msg']}.") from None
    if settings.mix == "tuned":
        raise OpalError('mix = "tuned" needs pilot labels, so it works in a Campaign.')
    estimands = [estimand] if isinstance(estimand, Estimand) else estimand
    joint = checked_estimands(estimands, weights, size, labels)
    check_paired(estimands, predictions=predictions, variance=variance, scores=scores)
    groups = joint.groups
    policy = policy_for(settings)
    variances = tuple(
        policy.binary_variance(forecast, own) if label.likelihood.binary else own
        for label, forecast, own in zip(labels, forecasts, variances, strict=True)
    )
    variance_weights = policy.variance_weights(joint, forecasts, variances)
    ranking = np.sqrt(variance_weights) if scores is None else _sizes(scores, "scores", size)
    ranking, count = policy.normalized(ranking, groups), len(joint.group_names)
    return policy.solve(Candidates(ranking, variance_weights, groups, count), budget, mix)[1]


def _checked(
    name: str, predictions: ArrayLike, variance: ArrayLike | None, classes: Sequence[object] | None
) -> tuple[Label, Floats, Floats]:
    """One label, its forecast and its variance."""
    label = label_named(name, variance is None, classes)
    if label.classes:
        forecast = class_probabilities(predictions, label.class_names)
        return label, forecast, forecast * (1 - forecast)
    forecast = finite(predictions, "predictions", flat=True)
    if variance is not None:
        return label, forecast, _sizes(variance, "variance", len(forecast))
    if not ((forecast >= 0) & (forecast <= 1)).all():
        raise OpalError("These predictions are not probabilities, so give their variance too.")
    return label, forecast, forecast * (1 - forecast)


def _sizes(values: ArrayLike, name: str, size: int) -> Floats:
    array = finite(np.full(size, values) if np.ndim(values) == 0 else values, name, size, flat=True)
    if (array < 0).any():
        raise OpalError(f"{name} cannot be negative.")
    return array


def draw(
    probabilities: ArrayLike, seed: int, *, exact: bool = True, along: ArrayLike | None = None
) -> Bools:
    """Draw the rows to label at random, each with its own probability.

    Args:
        probabilities: Each row's chance of being drawn, above 0 and at most 1.
        seed: Fixes the draw.
        exact: Whether to draw exactly as many rows as the probabilities add up to. Otherwise rows
            are drawn independently.
        along: A value for each row, such as its prediction. An exact draw is then spread evenly
            from its low values to its high ones.

    Returns:
        True for each row that was drawn.

    Raises:
        OpalError: If a probability is out of range, or an exact draw's total is not whole.

    Examples:
        >>> int(draw([0.5] * 10, seed=1).sum())
        5
    """
    check_paired([], probabilities=probabilities, along=along)
    chances = finite(probabilities, "probabilities", flat=True)
    if not ((chances > 0) & (chances <= 1)).all():
        raise OpalError("Every probability must be above 0 and at most 1.")
    if exact and abs(chances.sum() - round(chances.sum())) > 1e-6 * chances.sum():
        raise OpalError(
            f"An exact draw needs probabilities that add up to a whole number, not "
            f"{chances.sum():.4f}. Rescale them, or pass exact=False."
        )
    size = len(chances)
    # Ties, and the file's order, are broken at random: a pattern in them could bias the variance.
    shuffled = permutation(size, seed, 0)
    order = np.zeros(size) if along is None else finite(along, "along", size, flat=True)[shuffled]
    chosen = np.zeros(size, dtype=bool)
    positions = draw_rows(chances[shuffled], np.zeros(size, int), order, exact, seed, 1)
    chosen[shuffled[positions]] = True
    return chosen
