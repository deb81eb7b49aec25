"""The arrays and the fine-tuned weights that draws and analyses keep beside their events."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from opal_lib.core.arrays import Floats, Ints
from opal_lib.events.state import State
from opal_lib.method.cross_fit import CrossFit
from opal_lib.models.weights import Weights, bundled, model_prefix
from opal_lib.store import artifacts
from opal_lib.store.artifacts import Artifact
from opal_lib.store.base import Store


@dataclass(frozen=True)
class DrawArrays:
    """What a draw stores. The first four arrays cover the rows that the round considered."""

    groups: Ints
    scores: Floats
    probabilities: Floats
    predictions: Floats
    held_out: dict[str, Floats]  # by `model_prefix`, the forecasts that λ was fitted on
    # For each label, the two rows of `opal_lib.lab.checks.sample.Forecasts`. Empty in format 1.
    of_requested: list[Floats]


def save_draw(store: Store, number: int, arrays: DrawArrays) -> Artifact:
    named = {name: own for name, own in vars(arrays).items() if not isinstance(own, dict | list)}
    named |= {f"{prefix}held_out": own for prefix, own in arrays.held_out.items()}
    named |= {f"{model_prefix(k)}of_requested": own for k, own in enumerate(arrays.of_requested)}
    return artifacts.save_arrays(store, f"round-{number:03d}/draw", named)


def load_draw(store: Store, artifact: Artifact) -> DrawArrays:
    arrays = artifacts.load_arrays(store, artifact)
    names = [name for name in arrays if name.endswith("held_out")]
    held_out: dict[str, Floats] = {n.removesuffix("held_out"): arrays.pop(n) for n in names}
    labels = range(sum(name.endswith("of_requested") for name in arrays))
    of_requested: list[Floats] = [arrays.pop(f"{model_prefix(k)}of_requested") for k in labels]
    return DrawArrays(held_out=held_out, of_requested=of_requested, **arrays)


def save_cross_fits(store: Store, number: int, fits: Sequence[CrossFit]) -> Artifact:
    named: dict[str, Floats] = {}
    for label, fitted in enumerate(fits):
        arrays = {name: array for name, array in vars(fitted).items() if array is not None}
        arrays |= {f"held_out_{fold}": array for fold, array in enumerate(arrays.pop("held_out"))}
        named |= {model_prefix(label) + name: array for name, array in arrays.items()}
    return artifacts.save_arrays(store, f"round-{number:03d}/analysis", named)


def load_cross_fits(store: Store, artifact: Artifact) -> list[CrossFit]:
    """An analysis's cross-fit of each label."""
    named, fits = artifacts.load_arrays(store, artifact), []
    for label in range(sum(name.rpartition("/")[2] == "forecast" for name in named)):
        parts = ((*name.rpartition("/"), array) for name, array in named.items())
        arrays = {
            name: array
            for folder, slash, name, array in parts
            if folder + slash == model_prefix(label)
        }
        folds = sum(name.startswith("held_out_") for name in arrays)
        held_out: list[Floats] = [arrays.pop(f"held_out_{fold}") for fold in range(folds)]
        fits.append(CrossFit(held_out=held_out, **arrays))
    return fits


def load_weights(store: Store, state: State, trained: Artifact | None) -> Weights:
    parts = (state.started.weights, trained)
    return Weights(*(artifacts.load(store, part) if part else None for part in parts))


def save_weights(store: Store, stem: str, by_prefix: Mapping[str, bytes | None]) -> Artifact | None:
    bundle = bundled(by_prefix)
    return artifacts.save(store, stem, "safetensors", bundle) if bundle else None


def mean_losses(of_models: Sequence[dict[str, float]]) -> dict[str, float]:
    names = sorted({name for losses in of_models for name in losses})
    return {name: fmean(own[name] for own in of_models if name in own) for name in names}
