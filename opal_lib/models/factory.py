"""Build the forecaster that a design asks for."""

from pathlib import Path

from opal_lib.config.schema import LabelDesign
from opal_lib.encoders.inputs import Inputs
from opal_lib.encoders.pretrained.record import Embedded
from opal_lib.models.base import BaseForecaster, Model
from opal_lib.models.blend import Blend
from opal_lib.models.classes.base import ClassModel
from opal_lib.models.classes.forecaster import ClassForecaster
from opal_lib.models.classes.given import ClassPrediction
from opal_lib.models.classes.learned import ClassEmbeddingKernel, ClassForest, ClassKernel
from opal_lib.models.forecaster import Forecaster
from opal_lib.models.forest import Forest
from opal_lib.models.kernel import EmbeddingProcess, GaussianProcess
from opal_lib.models.linear import LabelInfo, Recalibration, Ridge
from opal_lib.models.panel import Combination, MixedEffects
from opal_lib.models.patterns import PanelForest, PanelProcess
from opal_lib.models.weights import Weights
from opal_lib.policy.kinds import policy_for

# With fewer features than this, trees find nothing that the Gaussian process does not.
_FOREST_FEATURES = 3


def build_forecaster(
    design: LabelDesign,
    label_info: LabelInfo,
    example: Inputs,
    seed: int,
    weights: Weights,
    folder: Path | None,
    recalibration_only: bool = False,
    embedded: Embedded | None = None,
) -> BaseForecaster:
    """Build an unfitted forecaster.

    `example` holds a few encoded rows, which fix the number of inputs. `folder` is where the
    user's own modules are looked for, and `embedded` names the encoders that may be fine-tuned.
    """
    kind = "fixed" if recalibration_only else design.campaign.model.kind
    forecaster: BaseForecaster
    if label_info.classes:
        forecaster = _class_forecaster(design, kind, label_info.classes, example, seed, folder)
    else:
        forecaster = _number_forecaster(design, kind, label_info, example, seed, weights, folder)
    tunes_encoder = kind == "auto" and design.campaign.model.fine_tune
    if not (embedded and tunes_encoder and policy_for(design.campaign.policy).uses_model):
        return forecaster
    from opal_lib.models.tuned_encoder import TunedEncoder

    encoder = TunedEncoder(design.campaign.model, label_info, embedded, seed, weights.trained)
    return Blend(forecaster, encoder, label_info.binary)


def _number_forecaster(
    design: LabelDesign,
    kind: str,
    label_info: LabelInfo,
    example: Inputs,
    seed: int,
    weights: Weights,
    folder: Path | None,
) -> Forecaster:
    settings = design.campaign.model
    base = Combination(label_info) if example.panel else Recalibration(label_info)
    if not policy_for(design.campaign.policy).uses_model:
        return Forecaster(base, [], use_prediction=False, recalibrate=True)
    features = example.features.scaled.shape[1]
    models: list[Model] = []
    if kind == "torch":
        from opal_lib.models.torch_model import TorchModel

        models = [TorchModel(settings, label_info.binary, seed, example, weights, folder)]
    elif kind == "sklearn":
        from opal_lib.models.sklearn_model import SklearnModel

        models = [SklearnModel(settings, label_info.binary, seed, folder)]
    elif kind == "auto" and example.panel:
        models = panel_models(base, bool(features), seed)
    elif kind == "auto" and features:
        models = [Ridge(label_info), GaussianProcess(base)]
        if features >= _FOREST_FEATURES:
            models.append(Forest(seed))
    if kind == "auto" and example.media:
        linear = (model for model in models if isinstance(model, Recalibration))
        models.append(EmbeddingProcess(next(linear, base)))
    return Forecaster(base, models, design.prediction is not None, settings.recalibrate)


def panel_models(base: Recalibration, has_features: bool, seed: int) -> list[Model]:
    """The stack that `auto` trains on several predictions. Each kernel builds on a linear model."""
    if not has_features:
        return [PanelProcess(base), PanelForest(seed)]
    linear = MixedEffects(base.label_info)
    return [linear, GaussianProcess(linear), PanelProcess(linear), PanelForest(seed)]


def _class_forecaster(
    design: LabelDesign,
    kind: str,
    given: ClassPrediction,
    example: Inputs,
    seed: int,
    folder: Path | None,
) -> ClassForecaster:
    if not policy_for(design.campaign.policy).uses_model:
        return ClassForecaster(ClassPrediction(given.class_count))
    features = example.features.scaled.shape[1]
    models: list[ClassModel] = []
    if kind == "sklearn":
        from opal_lib.models.classes.sklearn_classifier import SklearnClassifier

        models = [SklearnClassifier(design.campaign.model, given, seed, folder)]
    elif kind == "auto" and features:
        models = [ClassKernel(given)]
        if features >= _FOREST_FEATURES:
            models.append(ClassForest(given, seed))
    if kind == "auto" and example.media:
        models.append(ClassEmbeddingKernel(given))
    return ClassForecaster(given, models, design.campaign.model.recalibrate)
