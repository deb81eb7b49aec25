"""Choose the models that a design asks for, and arrange them in a forecaster."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from opal_lib.config.schema import LabelDesign
from opal_lib.config.sections import ModelSettings
from opal_lib.core.arrays import Floats, Ints
from opal_lib.core.parallel import one_thread
from opal_lib.encoders.ensemble import EnsembleEncoder
from opal_lib.encoders.inputs import Inputs, Scales
from opal_lib.encoders.pretrained.record import Embedded
from opal_lib.encoders.tabular import NumericEncoder
from opal_lib.labels.likelihoods import Likelihood
from opal_lib.models import multiclass, priors
from opal_lib.models.base import Model
from opal_lib.models.forecaster import Forecaster, Layer, Stack, score
from opal_lib.models.forest import Forest
from opal_lib.models.given import (
    ClassPrediction,
    ClassProbabilities,
    GivenPrediction,
    LabelInfo,
    one_column,
)
from opal_lib.models.kernel import (
    EmbeddingKernel,
    EnsembleKernel,
    FeatureKernel,
    GaussianProcess,
    Kernel,
)
from opal_lib.models.linear import Combination, GroupMeanModel, MixedEffects, Recalibration, Ridge
from opal_lib.models.weights import Weights
from opal_lib.policy.kinds import policy_for

# With fewer features than this, trees find nothing that the Gaussian process does not.
_FOREST_FEATURES = 3
# The group means, the recalibration of any prediction, and the models of the stack.
_Models = tuple[Model, Model | None, list[Model]]


def build_forecaster(
    design: LabelDesign,
    label_info: LabelInfo,
    example: Inputs,
    seed: int,
    weights: Weights,
    folder: Path | None,
    recalibration_only: bool = False,
    embedded: Embedded | None = None,
) -> Forecaster:
    """Build an unfitted forecaster.

    `example` holds a few encoded rows, which fix the number of inputs. `folder` is where the
    user's own modules are looked for, and `embedded` names the encoders that may be fine-tuned.
    """
    settings, likelihood = design.campaign.model, label_info.likelihood
    if not policy_for(design.campaign.policy).uses_model:
        unpredicted = replace(label_info, given=GivenPrediction(likelihood))
        return _arranged(unpredicted, example, seed, auto=False)
    if not settings.recalibrate:
        return Forecaster(label_info, None)
    kind, own, encoder = "fixed" if recalibration_only else settings.kind, None, None
    if kind == "auto" and settings.fine_tune and embedded:
        from opal_lib.models.tuned_encoder import TunedEncoder

        encoder = TunedEncoder(settings, likelihood, embedded, seed, weights.trained)
    elif kind in ("torch", "sklearn"):
        own = _own_model(settings, likelihood, example, seed, weights, folder)
    return _arranged(label_info, example, seed, kind == "auto", own, encoder)


def _own_model(
    settings: ModelSettings,
    likelihood: Likelihood,
    example: Inputs,
    seed: int,
    weights: Weights,
    folder: Path | None,
) -> Model:
    """The model that the user named. Its library is slow to import, so that waits until now."""
    if settings.kind == "torch":
        from opal_lib.models.torch_model import TorchModel

        return TorchModel(settings, likelihood, seed, example, weights, folder)
    from opal_lib.models.sklearn_model import SklearnModel

    return SklearnModel(settings, likelihood, seed, folder)


def _arranged(
    label_info: LabelInfo,
    example: Inputs,
    seed: int,
    auto: bool,
    own: Model | None = None,
    encoder: Model | None = None,
) -> Forecaster:
    """Up to three layers: the recalibrated prediction, the stack and a fine-tuned encoder.

    With `auto`, the stack has the built-in models that suit the inputs.
    """
    likelihood, features = label_info.likelihood, example.features.scaled.shape[1]
    kernels: list[Kernel] = [FeatureKernel()] if auto and features else []
    kernels += [EnsembleKernel()] if auto and example.ensemble else []
    kernels += [EmbeddingKernel()] if auto and example.media else []
    forest = Forest(seed) if auto and (example.ensemble or features >= _FOREST_FEATURES) else None
    group_means, recalibration, models = (
        _softmax_models(label_info.given, kernels, forest, own)
        if likelihood.row_shape
        else _linear_models(label_info, example, kernels, forest or own)
    )
    pretrained = example.ensemble or (own and own.pretrained)
    log_odds = priors.PRETRAINED_LOG_ODDS if pretrained else priors.LEARNED_LOG_ODDS
    layers = [
        Layer(likelihood, [recalibration] if recalibration else [], priors.PRETRAINED_LOG_ODDS),
        Stack(likelihood, models, log_odds),
        # A layer of its own, as the encoder holds out too few rows to weigh the other models on.
        Stack(likelihood, [encoder] if encoder else [], priors.TUNED_ENCODER_LOG_ODDS),
    ]
    return Forecaster(label_info, group_means, [layer for layer in layers if layer.models])


def _linear_models(
    label_info: LabelInfo, example: Inputs, kernels: list[Kernel], other: Model | None
) -> _Models:
    """For a forecast of one number. Each kernel is added to a linear model that precedes it."""
    base = group_means = GroupMeanModel(label_info)
    recalibration = None
    if label_info.given.exists:
        base = recalibration = (Combination if example.ensemble else Recalibration)(label_info)
    models: list[Model] = []
    for kernel in kernels:
        if isinstance(kernel, FeatureKernel):
            linear = (MixedEffects if example.ensemble else Ridge)(label_info)
            # The Gaussian process builds on mixed effects, but is only averaged with ridge.
            models += [linear, GaussianProcess(kernel, linear if example.ensemble else base)]
            base = linear
        else:
            models.append(GaussianProcess(kernel, base))
    return group_means, recalibration, [*models, other] if other else models


def _softmax_models(
    given: GivenPrediction, kernels: list[Kernel], forest: Model | None, classifier: Model | None
) -> _Models:
    """For classes. A linear model for each would need too many labels, so they share slopes."""
    recalibration = None
    if isinstance(given, ClassPrediction):
        recalibration = multiclass.ClassRecalibration(given)
        sums = (multiclass.WithConfusions(kernel, given) for kernel in kernels)
        kernels = [multiclass.ConfusionKernel(given), *sums]
    # The kernels read the prediction through the confusions, so they get no columns of it.
    none, processes = GivenPrediction(given.likelihood), map(multiclass.ResidualProcess, kernels)
    models: list[Model] = [multiclass.ResidualRegression(process, none) for process in processes]
    models += [multiclass.ResidualRegression(forest, given)] if forest else []
    models += [multiclass.CalibratedClassifier(classifier, given)] if classifier else []
    return multiclass.ClassShares(given.likelihood), recalibration, models


def combine_predictions(
    predictions: Floats, train_rows: Ints, train_labels: Floats, likelihood: Likelihood
) -> Floats:
    """Forecast a label from a plain array of predictions, with a campaign's default models.

    Args:
        predictions: A row for each row of the pool, and a column for each prediction. Those of a
            binary label may be any scores. A label with classes needs each class's probability.
            NaN is a gap.
        train_rows: The positions of the labelled rows to learn from. There may be none.
        train_labels: The labels of those rows.
        likelihood: The label's likelihood.

    Returns:
        The forecast of every row. Those of `train_rows` have seen their own labels.
    """
    predictions = np.asarray(predictions, float)
    rows, none = np.arange(len(predictions)), Scales.of_columns(len(predictions))
    inputs = Inputs(rows, rows, np.zeros_like(rows), none, none)
    given: GivenPrediction
    if likelihood.row_shape:
        given = ClassProbabilities(likelihood, range(likelihood.class_count))
        inputs = replace(inputs, class_predictions=predictions)
    else:
        consensus, ensemble = EnsembleEncoder(predictions, likelihood).encode(predictions)
        given = one_column(likelihood, consensus)
        scales = NumericEncoder(consensus).scales(consensus)
        inputs = replace(inputs, prediction=scales, ensemble=ensemble).with_equal_rows_marked()
    forecaster = _arranged(LabelInfo(given), inputs, seed=0, auto=True)
    with one_thread():
        if len(train_rows):
            forecaster.fit(inputs.take(rows[train_rows]), np.asarray(train_labels, float))
        return score(forecaster, inputs.take, rows)[0]
