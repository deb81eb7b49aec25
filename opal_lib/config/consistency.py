"""Check that a design's labels, estimands and model fit each other. Each raises `ValueError`."""

from opal_lib.columns.names import column_key
from opal_lib.config.estimand_keys import CLASSIFICATION_METRICS, COMPARISONS, ERROR_METRICS
from opal_lib.config.schema import Design
from opal_lib.config.sections import EstimandSettings
from opal_lib.core.errors import listed, suggestion
from opal_lib.labels.base import Label
from opal_lib.tables.numbers import NumberStyle

_NEEDS_BINARY = ("odds_ratio", "risk_ratio", "logistic", "auc")
_OF_ALL_CLASSES = ("shares", "accuracy", "precision", "recall", "f1", "kappa")


def check_design(design: Design) -> None:
    _check_labels(design)
    used: set[int | None] = set()
    for estimand in design.estimand:
        _check_estimand(design, estimand)
        used.update(design.labels_used(estimand))
    if unused := [label.column for k, label in enumerate(design.labels) if k not in used]:
        raise ValueError(
            f"no estimand uses the label {listed(unused)}; add one with label = {unused[0]!r}, "
            "or remove that [[label]]"
        )
    _check_encoders(design)
    _check_models(design)
    _check_requests(design)


def _check_requests(design: Design) -> None:
    lab, pool = design.lab, design.pool
    if lab.is_blind and column_key(pool.id) in map(column_key, pool.send):
        raise ValueError(
            f"pool.send has the id column {pool.id!r}, which would give the repeats and controls "
            "away; remove it there"
        )
    if not lab.plate:
        return
    names = [pool.id, *pool.send, *pool.media.values(), *(one.column for one in design.labels)]
    if taken := [name for name in names if column_key(name) in ("plate", "well")]:
        raise ValueError(
            f"lab.plate adds the columns 'plate' and 'well' to each request, which has "
            f"{listed(taken)} already; rename that column"
        )
    if design.policy.draw != "exact":
        raise ValueError('lab.plate needs policy.draw = "exact", so that a round fills its plates')


def _check_labels(design: Design) -> None:
    keys = [column_key(label.column) for label in design.labels]
    if twice := [
        label.column for label in design.labels if keys.count(column_key(label.column)) > 1
    ]:
        raise ValueError(f"two [[label]] tables have the column {twice[0]!r}")
    for label in design.labels:
        if column_key(label.column) in map(column_key, design.pool_columns()):
            raise _leak(label.column)
        if label.prediction and design.pool.prediction:
            raise ValueError(f"{label.column!r} has its own prediction, so remove pool.prediction")
    if len(keys) > 1 and design.pool.prediction:
        raise ValueError("with several labels, give each [[label]] its own prediction")
    for own in design.each_label():
        if isinstance(table := own.prediction, dict):
            if not own.label.classes:
                raise ValueError('a table of class probabilities needs type = "categorical"')
            for name in table:
                own.label.class_number(name)


def _leak(column: str) -> ValueError:
    return ValueError(
        f"the label column {column!r} is also used in [pool] or [estimand]; "
        "a row's label may not reach its own prediction, so remove it there"
    )


def _check_estimand(design: Design, estimand: EstimandSettings) -> None:
    kind, columns = estimand.kind, [label.column for label in design.labels]
    first, second = design.labels_used(estimand)
    if estimand.label and design.label_number(estimand.label) is None:
        raise ValueError(
            f"estimand {kind} has label = {estimand.label!r}, but the labels are {listed(columns)}."
            + suggestion(estimand.label, columns)
        )
    if (
        len(columns) > 1
        and not (estimand.label or estimand.outcome)
        and (second is None or len(columns) > 2)
    ):
        raise ValueError(f"estimand {kind} needs the key label, one of {listed(columns)}")
    as_inputs = [name for name in estimand.used_columns() if design.label_number(name) is not None]
    allowed = {estimand.group, estimand.outcome, *estimand.covariates}
    allowed |= {estimand.versus} if kind in ("mean", "difference") else set()
    if wrong := [name for name in as_inputs if name not in allowed]:
        raise ValueError(
            f"{_leak(wrong[0])}. An estimand takes a label only as a group or a covariate"
        )
    if estimand.outcome and first is None and (estimand.label or estimand.classes):
        raise ValueError(
            f"the outcome of estimand {kind} is the column {estimand.outcome!r}, so remove label "
            "and class; name the exposure in group or covariates"
        )
    if second is not None and second == first:
        raise ValueError(
            f"estimand {kind} uses the label {columns[second]!r} twice. If the outcome is a column "
            "of the pool, name it in the key outcome"
        )
    if len(set(as_inputs) - {estimand.outcome}) > 1:
        raise ValueError(f"estimand {kind} may use only one label as a group or a covariate")
    if second is None and (
        estimand.outcome or (estimand.versus and kind in ("mean", "difference"))
    ):
        key = "outcome" if estimand.outcome else "versus"
        role = "a label as its group or a covariate" if estimand.outcome else "a label's column"
        raise ValueError(
            f"in estimand {kind}, {key} needs {role}; the labels are {listed(columns)}"
        )
    if second is not None:
        _check_second_label(design, estimand, design.labels[second])
    if first is not None:
        _check_outcome(estimand, design.labels[first])


def _check_second_label(design: Design, estimand: EstimandSettings, label: Label) -> None:
    if design.estimator == "tmle" or design.pilot.density_ratio:
        raise ValueError(
            f"estimand {estimand.kind} uses a label as a group or a covariate, which tmle and "
            "pilot.density_ratio do not support"
        )
    if estimand.versus:
        return _check_outcome(estimand, label)
    if not label.likelihood.discrete:
        raise ValueError(
            f"the label {label.column!r} is a group or a covariate of estimand {estimand.kind}, so "
            "it must be binary or categorical; give it a threshold"
        )
    if estimand.kind not in (*COMPARISONS, "ols", "logistic", "poisson"):
        raise ValueError(f"estimand {estimand.kind} cannot take a label as a group or a covariate")
    name, _, level = (estimand.coefficient or "").removesuffix("]").partition("[")
    named = [level] if level and column_key(name) == column_key(label.column) else []
    for one in [*estimand.compare, *named] if label.classes else []:
        label.class_number(one)
    return None


def _check_outcome(estimand: EstimandSettings, label: Label) -> None:
    kind = estimand.kind
    if estimand.classes and not label.classes and not estimand.versus:
        raise ValueError(f'class needs a label of type "categorical", and {label.column!r} is not')
    if label.classes:
        if kind == "quantile":
            raise ValueError("estimand quantile needs a continuous label; use shares")
        for name in estimand.classes:
            label.class_number(name)
        numbered = all(NumberStyle().parse(name) is not None for name in label.class_names)
        takes_numbers = kind not in (*_NEEDS_BINARY, *CLASSIFICATION_METRICS)
        if not (estimand.classes or kind in _OF_ALL_CLASSES or (numbered and takes_numbers)):
            raise ValueError(
                f"estimand {kind} needs class, to say which of {label.column!r} it is about"
            )
    is_binary = label.likelihood.binary or bool(label.classes and estimand.classes)
    if kind == "shares" and not label.classes:
        raise ValueError("estimand shares needs a categorical label; use mean")
    if not label.likelihood.discrete and kind in (*_NEEDS_BINARY, *CLASSIFICATION_METRICS):
        others = "difference or ols" if kind in _NEEDS_BINARY[:3] else "mae or rmse"
        raise ValueError(
            f'estimand {kind} needs a binary label, but label.type is "{label.type}"; '
            f"use {others}, or give the label a threshold"
        )
    if is_binary and kind in ("quantile", *ERROR_METRICS):
        other = "mean" if kind == "quantile" else "accuracy"
        raise ValueError(f"estimand {kind} needs a continuous label; use {other}")


def _check_encoders(design: Design) -> None:
    model, media = design.model, design.pool.media
    if model.encoder is not None and not media:
        raise ValueError("model.encoder needs pool.text or pool.image")
    if isinstance(model.encoder, str) and len(media) > 1:
        raise ValueError(
            'with both text and images, write model.encoder = { text = "...", image = "..." }'
        )
    if isinstance(model.encoder, dict) and (unused := model.encoder.keys() - media.keys()):
        raise ValueError(f"model.encoder.{min(unused)} needs pool.{min(unused)}")
    if model.fine_tune and not (media or model.kind == "torch"):
        raise ValueError('model.fine_tune needs pool.text, pool.image or kind = "torch"')
    if media and model.kind == "fixed":
        raise ValueError(f'model.kind = "fixed" learns nothing, so remove pool.{min(media)}')


def _check_models(design: Design) -> None:
    model, several = design.model, len(design.labels) > 1
    for own in design.each_label():
        inputs = design.model_columns() or own.pool.smiles or own.pool.media or own.predictions
        if model.kind in ("torch", "sklearn") and not inputs:
            raise ValueError(
                f"a {model.kind} model needs pool.features, smiles, text, image or prediction"
            )
        if model.kind == "fixed" and not own.predictions:
            raise ValueError('model.kind = "fixed" needs pool.prediction')
        if not model.recalibrate and len(own.predictions) > 1 and not own.label.classes:
            raise ValueError(
                "several predictions must be combined, so model.recalibrate must stay true"
            )
    if design.pilot.density_ratio and not model.refit:
        raise ValueError("pilot.density_ratio needs model.refit = true")
    if design.policy.rounds == "cumulative" and not model.refit:
        raise ValueError('policy.rounds = "cumulative" needs model.refit = true')
    # These are defined for one binary or continuous label.
    limited = {
        "pilot.density_ratio": design.pilot.density_ratio,
        'estimator = "tmle"': design.estimator == "tmle",
        "model.refit = false": not model.refit,
        "model.weights": model.weights,
        "pool.uncertainty": design.pool.uncertainty,
        'policy.mix = "tuned"': design.policy.mix == "tuned",
    }
    categorical = any(label.classes for label in design.labels)
    limited |= {'model.kind = "torch"': categorical and model.kind == "torch"}
    if (several or categorical) and (keys := [key for key, is_set in limited.items() if is_set]):
        what = "a categorical label" if categorical else "several labels"
        raise ValueError(f"{keys[0]} does not work with {what}")
