"""A model that fine-tunes the pretrained encoder further in every round."""

from collections.abc import Sequence

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from opal_lib.config.sections import ModelSettings
from opal_lib.core.arrays import Bools, Floats
from opal_lib.core.torch_runs import repeatable
from opal_lib.encoders.inputs import Inputs
from opal_lib.encoders.pretrained.record import Embedded
from opal_lib.encoders.pretrained.top_layers import LowerLayers, TopLayers, lower_layers
from opal_lib.labels.likelihoods import Likelihood
from opal_lib.models import priors
from opal_lib.models.base import Model

States = list[Tensor | None]  # of one row: what each medium's lower layers gave
_EPOCHS, _LEARNING_RATE, _HEAD_RATE = 4, 0.002, 0.01
_FEWEST_LABELS, _FEWEST_TO_TRAIN = 16, 8
_TRAINING_BATCH, _PREDICTION_BATCH, _BLOCK_ROWS = 16, 64, 512
_BATCHES_SORTED_TOGETHER = 8
_SEEN = "seen_rows"


class TunedEncoder(Model):
    """Predicts from the text and images alone, so a row with neither gets NaN.

    The weights that it starts from have seen earlier rounds' labels. So only the rows that are new
    to them have a held-out prediction, which is made before training goes on.
    """

    name = "fine-tuned encoder"

    def __init__(
        self,
        settings: ModelSettings,
        likelihood: Likelihood,
        embedded: Embedded,
        seed: int,
        trained: bytes | None,
    ) -> None:
        self._settings, self._embedded, self._seed = settings, embedded, seed
        self._likelihood, self._weights = likelihood, trained
        self._losses: dict[str, float] = {}
        self._lower()  # so that an encoder that cannot be tuned is refused at the start

    def _lower(self) -> list[LowerLayers]:
        return [lower_layers(own, self._embedded.image_root) for own in self._embedded.encoders]

    def _network(self) -> tuple["EncoderWithHead", np.ndarray]:
        """Built anew for each use, so that only the trained weights travel to a Dask worker."""
        network = EncoderWithHead(self._lower(), self._likelihood.class_count)
        state = safetensors.torch.load(self._weights) if self._weights else {}
        seen = state.pop(_SEEN, torch.zeros(0)).numpy()
        network.load_state_dict(state, strict=False)
        return network, seen

    def _states(self, inputs: Inputs) -> tuple[list[States], Bools]:
        """The states of the rows that have a usable text or image, and a mask of those rows."""
        assert inputs.media is not None
        columns = zip(self._lower(), inputs.media.contents.T.tolist(), strict=True)
        rows = list(zip(*(lower.states(contents) for lower, contents in columns), strict=True))
        usable = np.array([any(state is not None for state in row) for row in rows], dtype=bool)
        return [list(rows[number]) for number in np.flatnonzero(usable)], usable

    def fit(self, inputs: Inputs, labels: Floats, baseline: Floats) -> Floats:
        held_out = np.full(baseline.shape, np.nan)
        if len(labels) < _FEWEST_LABELS or np.ptp(labels) == 0:
            return held_out
        with repeatable(self._seed):
            states, usable = self._states(inputs)
            network, seen = self._network()
            rows = inputs.rows[usable]
            is_new = ~np.isin(rows, seen)
            # The head needs rows to learn from, so at first only a quarter are held out.
            needs_split = (~is_new).sum() < _FEWEST_TO_TRAIN
            held = is_new & (inputs.folds(4)[usable] == 0) if needs_split else is_new
            if (~held).sum() < _FEWEST_TO_TRAIN:
                raise ValueError("too few labelled rows have a usable text or image")
            targets = self._targets(labels[usable]).to(network.device)
            if held.any():
                forecast = self._test(network, states, targets, held)
                held_out[np.flatnonzero(usable)[held]] = forecast
            else:
                network.fit_head(network.embed(states), targets, priors.HEAD_VARIANCES[1])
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
        if self._likelihood.discrete:
            return torch.from_numpy(labels.astype(np.int64))
        self._centre, self._spread = float(labels.mean()), float(labels.std()) or 1.0
        return torch.from_numpy((labels - self._centre) / self._spread).float()

    def _test(
        self, network: "EncoderWithHead", states: list[States], targets: Tensor, held: Bools
    ) -> Floats:
        """Forecast the `held` rows from the others, and then refit the head on all the rows."""
        embeddings, out, tried = network.embed(states), torch.from_numpy(held), []
        for variance in priors.HEAD_VARIANCES:
            network.fit_head(embeddings[~out], targets[~out], variance)
            loss = network.loss(embeddings[out], targets[out]).item()
            tried.append((loss, variance, network.forecast(embeddings[out])))
        self._losses["held_out_loss"], best, forecast = min(tried, key=lambda one: one[0])
        network.fit_head(embeddings, targets, best)
        return self._on_label_scale(forecast)

    def _on_label_scale(self, forecast: Floats) -> Floats:
        if not self._likelihood.discrete:
            return self._centre + self._spread * forecast[:, 0]
        return forecast @ self._likelihood.observed(np.arange(forecast.shape[1], dtype=float))

    def predict(self, inputs: Inputs, baseline: Floats) -> Floats:
        predictions = np.full(baseline.shape, np.nan)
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


def _length(row: States) -> int:
    return sum(len(state) for state in row if state is not None)


class EncoderWithHead(nn.Module):
    """An encoder's top layers and a linear head, which gives class logits or a standard score."""

    def __init__(self, lower: Sequence[LowerLayers], class_count: int) -> None:
        super().__init__()
        self._class_count, self._widths = class_count, [own.width for own in lower]
        self.tops = nn.ModuleDict({own.network.record.medium: TopLayers(own) for own in lower})
        self.device = lower[0].network.device
        self.head = nn.Linear(sum(self._widths), class_count or 1, device=self.device)
        self.register_buffer("centre", torch.zeros(sum(self._widths), device=self.device))
        self.register_buffer("spread", torch.ones(1, device=self.device))

    def own_state(self) -> dict[str, Tensor]:
        """The tensors that training changes, which exclude the pretrained weights."""
        state = self.state_dict()
        own = (name for name in state if "lora_" in name or not name.startswith("tops."))
        return {name: state[name].detach().cpu().clone() for name in own}

    def _embed_batch(self, rows: Sequence[States]) -> Tensor:
        parts = []
        for medium, top in enumerate(self.tops.values()):
            part = torch.zeros(len(rows), self._widths[medium], device=self.device)
            if present := [number for number, row in enumerate(rows) if row[medium] is not None]:
                part[present] = top([rows[number][medium] for number in present])
            parts.append(part)
        return torch.cat(parts, dim=1)

    def embed(self, rows: Sequence[States]) -> Tensor:
        order = torch.tensor([_length(row) for row in rows]).argsort(stable=True)
        with torch.no_grad():
            batches = order.split(_PREDICTION_BATCH)
            parts = [self._embed_batch([rows[number] for number in batch]) for batch in batches]
        return torch.cat(parts)[order.argsort()]

    def outputs(self, embeddings: Tensor) -> Tensor:
        return self.head((embeddings - self.get_buffer("centre")) / self.get_buffer("spread"))

    def loss(self, embeddings: Tensor, targets: Tensor) -> Tensor:
        outputs = self.outputs(embeddings)
        if self._class_count:
            return nn.functional.cross_entropy(outputs, targets)
        return (outputs[:, 0] - targets).square().mean() / 2

    def forecast(self, embeddings: Tensor) -> np.ndarray:
        """Each class's probability, or the standard score in one column."""
        with torch.no_grad():
            outputs = self.outputs(embeddings).cpu().double()
        return (outputs.softmax(dim=1) if self._class_count else outputs).numpy()

    def fit_head(self, embeddings: Tensor, targets: Tensor, prior_variance: float) -> None:
        """A random head's first gradients would distort the encoder, so it is fitted first."""
        self.get_buffer("centre").copy_(embeddings.mean(dim=0))
        self.get_buffer("spread").copy_(embeddings.var(dim=0).sum().sqrt().clamp(min=1e-3))
        for weight in self.head.parameters():
            nn.init.zeros_(weight)
        optimizer = torch.optim.LBFGS(
            self.head.parameters(), max_iter=50, line_search_fn="strong_wolfe"
        )

        def objective() -> Tensor:
            optimizer.zero_grad()
            penalty = self.head.weight.square().sum() / prior_variance
            penalty = penalty + self.head.bias.square().sum() / priors.HEAD_BIAS_VARIANCE
            total = self.loss(embeddings, targets) * len(targets) + penalty / 2
            total.backward()
            return total

        optimizer.step(objective)

    def fit_adapters(
        self, rows: Sequence[States], targets: Tensor, epochs: int, rate: float
    ) -> float:
        """Train the adapters and the head together, and return the last epoch's mean loss."""
        adapters = [weight for weight in self.tops.parameters() if weight.requires_grad]
        optimizer = torch.optim.AdamW(
            [{"params": adapters, "lr": rate}, {"params": self.head.parameters(), "lr": _HEAD_RATE}]
        )
        batches = [_shuffled_batches(rows) for _ in range(epochs)]
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, sum(map(len, batches)))
        for of_epoch in batches:
            total = 0.0
            for batch in of_epoch:
                loss = self.loss(self._embed_batch([rows[n] for n in batch]), targets[batch])
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
                schedule.step()
                total += loss.item() * len(batch)
        return total / len(rows)


def _shuffled_batches(rows: Sequence[States]) -> list[Tensor]:
    """Rows of about one length share a batch, so that little is spent on padding."""
    lengths = torch.tensor([_length(row) for row in rows])
    batches = [
        batch
        for part in torch.randperm(len(rows)).split(_TRAINING_BATCH * _BATCHES_SORTED_TOGETHER)
        for batch in part[lengths[part].argsort(stable=True)].split(_TRAINING_BATCH)
    ]
    return [batches[number] for number in torch.randperm(len(batches))]
