"""A methods paragraph, true to the campaign's own design and history."""

from collections.abc import Iterator
from itertools import groupby
from pathlib import PurePath

from opal_lib.encoders.pretrained.record import EncoderRecord
from opal_lib.events.state import State
from opal_lib.policy.kinds import policy_for

_MODELS = {
    "auto": "a stack of linear, Gaussian-process and tree models, weighted by held-out error",
    "torch": "a neural network that was fine-tuned after each round",
    "sklearn": "a scikit-learn estimator that was refitted after each round",
    "fixed": "a fixed prediction",
}


def methods_paragraph(state: State) -> str:
    design, version = state.design, state.started.versions.get("opal-labeling", "")
    policy = policy_for(design.policy).description
    draw = "ordered pivotal sampling" if design.policy.draw == "exact" else "independent draws"
    corrected = state.interval_method.is_corrected
    sentences = [
        f"From a pool of {state.pool_size:,} rows we selected {len(state.round_of):,} for "
        f"labelling, in {len(state.rounds)} round{'s' * (len(state.rounds) != 1)}, by {draw} "
        f"(OPAL {version}, after the method of Ma and Candès; seed {state.seed}).",
        f"Selection probabilities were {policy}, were bounded away from "
        "zero, and were fixed before the round's labels were known.",
        *_sampling_sentences(state),
        _prediction_sentence(state),
        "We report the "
        + ("targeted maximum likelihood" if design.estimator == "tmle" else "one-step")
        + " estimate, in which inverse-probability-weighted residuals correct the predictions, "
        f"with a {100 * (1 - design.alpha):g}% Student t interval "
        + ("corrected for skew" if corrected else "on Satterthwaite degrees of freedom")
        + (
            ", formed on the log scale."
            if state.result and state.result.intervals[0].log_scale
            else "."
        ),
    ]
    if whole := state.started.sampled_from:
        sentences.append(
            f"Those rows came from a simple random sample of {state.rows_arrived:,} of {whole:,} "
            "rows. The interval for the pool is about all of them, and includes the variance of "
            "that sample."
        )
    if state.analysis and (missing := state.analysis.missing):
        sentences.append(
            f"Of the selected rows, {missing:,} gave no usable label; the rest were reweighted, "
            "assuming that within each group missingness was unrelated to the label."
        )
    if design.pool.cluster or design.pool.cluster_by:
        by = design.pool.cluster or "Bemis–Murcko scaffold"
        sentences.append(
            f"The interval for the population allows for clustering by {by}, with a cluster-robust "
            "variance, a jackknife correction, and degrees of freedom from the clusters."
        )
    for label, unit in zip(design.labels, state.units, strict=True):
        if unit:
            sentences.append(
                f"{label.column} is in {unit}; results in another unit were converted."
            )
        if label.replicates != "conflict":
            rule = label.replicates.replace("_", " ")
            sentences.append(
                f"A row's several results for {label.column} were combined by their {rule}."
            )
    if design.lab.plate:
        sentences.append(f"Items were placed at random on plates of {design.lab.plate} wells.")
    if state.extras:
        sentences.append(
            f"The lab saw only random codes, among which were {len(state.extras):,} repeats or "
            "controls that did not enter the estimate."
        )
    if withdrawn := {one.file for one in state.deliveries.all if one.withdrawn_in}:
        sentences.append(f"The results of {len(withdrawn):,} of the lab's files were withdrawn.")
    substituted, dropped = state.censored_counts()
    if substituted:
        half = ", or half of a lower limit" * any(x.censored == "half" for x in design.labels)
        sentences.append(f"{substituted:,} censored results were replaced by their limit{half}.")
    if dropped:
        sentences.append(f"{dropped:,} censored results were treated as missing.")
    if design.pilot.density_ratio:
        sentences.append(
            "Labelled rows from outside the groups shared in the correction, with density-ratio "
            "weights, assuming the same distribution of the label given the features."
        )
    if state.budget != design.budget:
        sentences.append(f"The budget was changed from {design.budget:,} to {state.budget:,}.")
    if state.extended_after_look:
        sentences.append("The campaign was extended after a look at its result.")
    if state.stopped:
        spends_alpha = design.stop.boundary == "spending"
        kind = "an α-spending interval" if spends_alpha else "an asymptotic confidence sequence"
        sentences.append(
            f"The campaign was stopped early (as recorded then: {state.stopped.reason}), "
            f"so the interval quoted is {kind}, which allows for that."
        )
    return " ".join(sentences)


def _sampling_sentences(state: State) -> Iterator[str]:
    for sampling, rounds in groupby(state.rounds, lambda round_: round_.drawn.sampling):
        if sampling.description:
            first = next(rounds).number
            start = "Each round" if first == 1 else f"From round {first} on, each round"
            yield f"{start} {sampling.description}."


def _prediction_sentence(state: State) -> str:
    design = state.design
    if not policy_for(design.policy).uses_model:
        return "No prediction was used beyond each group's mean label."
    source = _MODELS[design.model.kind]
    if design.model.kind == "auto" and not (design.model_columns() or design.pool.smiles):
        source = _MODELS["fixed"] if design.has_prediction() else "each group's mean label"
        source = "a kernel model" if state.embedded else source
    if state.embedded:
        source += ", with " + " and ".join(map(_encoder_phrase, state.embedded.encoders))
        if design.model.fine_tune and design.model.kind == "auto":
            source += ", whose top layers were also fine-tuned with low-rank adapters"
    if design.has_prediction() and design.model.recalibrate:
        source += ", recalibrated on the labels"
    if design.policy.tune_lambda:
        source += ", with power tuning by group"
    how = (
        f"they were cross-fitted in {design.model.folds} folds"
        if design.model.refit
        else "each was made before its row's label was known"
    )
    return f"Predictions came from {source}; {how}."


def _encoder_phrase(encoder: EncoderRecord) -> str:
    """A folder is given by its own name, without the rest of its path."""
    if encoder.revision is None:
        return f"{encoder.medium} embeddings from {PurePath(encoder.name).name}"
    return f"{encoder.medium} embeddings from {encoder.name} (revision {encoder.revision[:7]})"
