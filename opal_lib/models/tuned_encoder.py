"""A model that fine-tunes the pretrained encoder further in every round."""

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from opal_lib.config.sections import ModelSettings
from opal_lib.core.arrays import Bools, Floats
from opal_lib.core.torch_runs import repeatable
from opal_lib.encoders.inputs import Inputs
from opal_lib.encoders.pretrained.record import Embedded
from opal_lib.encoders.pretrained.top_layers import LowerLayers, lower_layers
from opal_lib.models.base import Model
from opal_lib.models.encoder_training import EncoderWithHead, States
from opal_lib.models.linear import LabelInfo

_EPOCHS, _LEARNING_RATE = 4, 0.002
_PRIOR_VARIANCES = (1.0, 5.0, 25.0)  # of the head's output, tried on the held-out rows
_FEWEST_ROWS = 8
_BLOCK_ROWS = 512
_SEEN = "seen_rows"


class TunedEncoder(Model):
    """Predicts from the text and images alone, so a row with neither gets NaN.

    The weights that it starts from have seen earlier rounds' labels. So only the rows that are new
    to them have a held-out prediction, which is made before training goes on. For a categorical
    label, predictions have a column for each class.
    """

    name = "fine-tuned encoder"

    def __init__(
        self,
        settings: ModelSettings,
        label_info: LabelInfo,
        embedded: Embedded,
        seed: int,
        trained: bytes | None,
    ) -> None:
        self._settings, self._embedded, self._seed = settings, embedded, seed
        self._binary, self._weights = label_info.binary, trained
        classes = label_info.classes
        self._class_count = classes.class_count if classes else 2 * self._binary
        self._row_shape = (classes.class_count,) if classes else ()
        self._losses: dict[str, float] = {}
        self._lower()  # so that an encoder that cannot be tuned is refused at the start

    def _lower(self) -> list[LowerLayers]:
        return [lower_layers(own, self._embedded.image_root) for own in self._embedded.encoders]

    def _network(self) -> tuple[EncoderWithHead, np.ndarray]:
        """Built anew for each use, so that only the trained weights travel to a Dask worker."""
        network = EncoderWithHead(self._lower(), self._class_count)
        state = safetensors.torch.load(self._weights) if self._weights else {}
        seen = state.pop(_SEEN, torch.zeros(0)).numpy()
        network.load_state_dict(state, strict=False)
        return network, seen

    def _states(self, inputs: Inputs) -> tuple[list[States], Bools]:
        """Those of the rows that have a usable text or image, and which rows these are."""
        assert inputs.media is not None
        columns = zip(self._lower(), inputs.media.contents.T.tolist(), strict=True)
        rows = list(zip(*(lower.states(contents) for lower, contents in columns), strict=True))
        usable = np.array([any(state is not None for state in row) for row in rows], dtype=bool)
        return [list(rows[number]) for number in np.flatnonzero(usable)], usable

    def fit(self, inputs: Inputs, labels: Floats) -> Floats:
        held_out = np.full((len(labels), *self._row_shape), np.nan)
        with repeatable(self._seed):
            states, usable = self._states(inputs)
            network, seen = self._network()
            rows = inputs.rows[usable]
            is_new = ~np.isin(rows, seen)
            # The head needs rows to learn from, so at first only a quarter are held out.
            needs_split = (~is_new).sum() < _FEWEST_ROWS
            held = is_new & (inputs.folds(4)[usable] == 0) if needs_split else is_new
            if (~held).sum() < _FEWEST_ROWS:
                raise ValueError("too few labelled rows have a usable text or image")
            targets = self._targets(labels[usable]).to(network.device)
            if held.any():
                forecast = self._test(network, states, targets, held)
                held_out[np.flatnonzero(usable)[held]] = forecast
            else:
                network.fit_head(network.embed(states), targets, _PRIOR_VARIANCES[1])
            epochs = self._settings.epochs or _EPOCHS
            rate = self._settings.learning_rate or _LEARNING_RATE
            loss = network.fit_adapters(states, targets, epochs, rate)
        if not np.isfinite(loss):
            raise ValueError("its training diverged. Lower model.learning_rate")
        self._losses["training_loss"] = loss
        every = torch.from_numpy(np.union1d(seen, rows).astype(np.int64))
        self._weights = safetensors.torch.save(network.own_state() | {_SEEN: every})
        return held_out

    def _targets(self, labels: Floats) -> Tensor:
        if self._class_count:
            return torch.from_numpy(labels.astype(np.int64))
        self._centre, self._spread = float(labels.mean()), float(labels.std()) or 1.0
        return torch.from_numpy((labels - self._centre) / self._spread).float()

    def _test(
        self, network: EncoderWithHead, states: list[States], targets: Tensor, held: Bools
    ) -> Floats:
        """Forecast the `held` rows from the others. It leaves a head that is fitted on all."""
        embeddings, out, tried = network.embed(states), torch.from_numpy(held), []
        for variance in _PRIOR_VARIANCES:
            network.fit_head(embeddings[~out], targets[~out], variance)
            loss = network.loss(embeddings[out], targets[out]).item()
            tried.append((loss, variance, network.forecast(embeddings[out])))
        self._losses["held_out_loss"], best, forecast = min(tried, key=lambda one: one[0])
        network.fit_head(embeddings, targets, best)
        return self._on_label_scale(forecast)

    def _on_label_scale(self, forecast: Floats) -> Floats:
        if not self._class_count:
            return self._centre + self._spread * forecast[:, 0]
        return forecast[:, 1] if self._binary else forecast

    def predict(self, inputs: Inputs) -> Floats:
        predictions = np.full((len(inputs), *self._row_shape), np.nan)
        with repeatable(self._seed):
            network = self._network()[0]
            for start in range(0, len(inputs), _BLOCK_ROWS):
                states, usable = self._states(inputs.take(slice(start, start + _BLOCK_ROWS)))
                if states:
                    forecast = network.forecast(network.embed(states))
                    predictions[start + np.flatnonzero(usable)] = self._on_label_scale(forecast)
        return predictions

    def weights(self) -> bytes | None:
        return self._weights

    def losses(self) -> dict[str, float]:
        return self._losses
