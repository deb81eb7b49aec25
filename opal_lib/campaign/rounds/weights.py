"""Keep fine-tuned weights in the store, from one round to the next."""

from collections.abc import Mapping, Sequence
from statistics import fmean

from opal_lib.events.state import State
from opal_lib.models.weights import Weights, bundled
from opal_lib.store import artifacts
from opal_lib.store.artifacts import Artifact
from opal_lib.store.base import Store


def load_weights(store: Store, state: State, trained: Artifact | None) -> Weights:
    parts = (state.started.weights, trained)
    return Weights(*(artifacts.load(store, part) if part else None for part in parts))


def save_weights(store: Store, stem: str, by_prefix: Mapping[str, bytes | None]) -> Artifact | None:
    bundle = bundled(by_prefix)
    return artifacts.save(store, stem, "safetensors", bundle) if bundle else None


def mean_losses(of_models: Sequence[dict[str, float]]) -> dict[str, float]:
    names = sorted({name for losses in of_models for name in losses})
    return {name: fmean(own[name] for own in of_models if name in own) for name in names}
