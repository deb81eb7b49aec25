"""A torch network, built in or the user's own, that is fine-tuned further in every round."""

import inspect
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from opal_lib.config.sections import ModelSettings
from opal_lib.core.arrays import Floats
from opal_lib.core.errors import OpalError
from opal_lib.core.glm import BINOMIAL, GAUSSIAN, Family
from opal_lib.core.imports import import_object
from opal_lib.core.torch_runs import repeatable
from opal_lib.encoders.inputs import Inputs
from opal_lib.labels.likelihoods import Likelihood
from opal_lib.models.base import Model
from opal_lib.models.weights import Weights

# (epochs, learning rate, batch size)
_BUILT_IN, _OWN_MODULE = (80, 0.02, 1024), (40, 0.003, 64)
_CHECKS_PER_FIT = 8
_MEMBERS, _HIDDEN = 5, 32
_BIAS_SD, _INPUT_PENALTY, _OUTPUT_PENALTY = 0.5, 0.25, 0.75
_RESCALE_RATIO = 10  # labels this many times more spread than the first ones reset the scale
# Each family in torch's terms: the mean that an output stands for, and the output's loss.
_FAMILIES: dict[Family, tuple[Callable[..., Tensor], Callable[..., Tensor]]] = {
    GAUSSIAN: (torch.clone, nn.functional.mse_loss),
    BINOMIAL: (torch.sigmoid, nn.functional.binary_cross_entropy_with_logits),
}


class BuiltInNetwork(nn.Module):
    """Five networks with one hidden layer and a linear shortcut, trained together in one tensor.

    Each member holds out a different fifth of the labels, so every row has a held-out prediction.
    """

    centre: Tensor
    scale: Tensor

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.hidden = nn.Parameter(torch.randn(inputs, _MEMBERS * _HIDDEN) / inputs**0.5)
        self.hidden_bias = nn.Parameter(_BIAS_SD * torch.randn(_MEMBERS * _HIDDEN))
        self.output = nn.Parameter(torch.zeros(_MEMBERS, _HIDDEN))
        self.shortcut = nn.Parameter(torch.zeros(inputs, _MEMBERS))
        self.bias = nn.Parameter(torch.zeros(_MEMBERS))
        # The outputs' centre and scale are set from the labels at the first fit. A scale of zero
        # means that they are not set yet.
        self.register_buffer("centre", torch.zeros(()))
        self.register_buffer("scale", torch.zeros(()))

    def forward(self, x: Tensor) -> Tensor:
        """One column of outputs for each member."""
        units = torch.relu(torch.addmm(self.hidden_bias, x, self.hidden))
        deep = (units.view(len(x), _MEMBERS, _HIDDEN) * self.output).sum(dim=2)
        return self.centre + self.scale * (deep + torch.addmm(self.bias, x, self.shortcut))

    def penalty(self) -> Tensor:
        """The penalty from a Gaussian prior on the weights. More labels make it matter less."""
        strength = _INPUT_PENALTY * len(self.hidden) ** 0.5
        weights = self.hidden.square().sum() + self.shortcut.square().sum()
        return strength * weights + _OUTPUT_PENALTY * self.output.square().sum()


def read_weights(path: str) -> bytes:
    """Read a state dict that was saved as safetensors or by `torch.save`, and give safetensors."""
    try:
        if path.endswith(".safetensors"):
            return _serialized(safetensors.torch.load_file(path))
        return _serialized(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:
        raise OpalError(
            f"model.weights: {path} could not be read as a state dict ({type(error).__name__}). "
            "Check the path, and save it with torch.save(module.state_dict(), path)."
        ) from error


def _copied(state: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: tensor.detach().clone().contiguous() for name, tensor in state.items()}


def _serialized(state: dict[str, Tensor]) -> bytes:
    return safetensors.torch.save(_copied(state))


class TorchModel(Model):
    """Trains a network with early stopping on held-out labels.

    The built-in network holds out every row once. A user's module holds out a fifth of the rows,
    and the others have no held-out prediction. The held-out labels choose the checkpoint, so their
    predictions are somewhat optimistic when the labels are few and the best epoch is unclear.
    """

    name = "torch"

    def __init__(
        self,
        settings: ModelSettings,
        likelihood: Likelihood,
        seed: int,
        example: Inputs,
        weights: Weights,
        folder: Path | None,
    ) -> None:
        self._settings, self._likelihood, self._seed = settings, likelihood, seed
        self.pretrained = settings.weights is not None
        self._history: dict[str, float] = {}
        x = self._tensor(example)
        with repeatable(seed):
            try:
                self._network = self._build(x.shape[1], folder)
                self._load(weights, x.shape[1], folder)
                self._evaluate(x)
            except OpalError:
                raise
            except Exception as error:
                raise OpalError(
                    f"model.module = {settings.module!r} does not run on {x.shape[1]} input "
                    f"columns with these model.params and model.weights: {error}"
                ) from error

    def _load(self, weights: Weights, width: int, folder: Path | None) -> None:
        network = self._network
        if weights.initial is not None:
            network.load_state_dict(safetensors.torch.load(weights.initial))
        # A later round can rebuild these tensors, so they are stored only if training changes them.
        self._given = _copied(network.state_dict()) if self._settings.fine_tunes else {}
        if self._given and weights.initial is None:
            again = self._build(width, folder).state_dict()  # its random tensors will differ
            self._given = {n: t for n, t in self._given.items() if torch.equal(t, again[n])}
        if weights.trained is not None:
            network.load_state_dict(network.state_dict() | safetensors.torch.load(weights.trained))

    def _build(self, width: int, folder: Path | None) -> nn.Module:
        if self._settings.module is None:
            return BuiltInNetwork(width)
        factory = import_object(self._settings.module, "model.module", folder)
        params = dict(self._settings.params)
        unfilled = [
            name
            for name, parameter in inspect.signature(factory).parameters.items()
            if parameter.default is parameter.empty
            and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
            and name not in params
        ]
        return factory(**params, **dict.fromkeys(unfilled[:1], width)).float()

    def _tensor(self, inputs: Inputs) -> Tensor:
        standardize = self._settings.standardize
        if self._settings.module is None:
            groups = (inputs.groups[:, None] == np.arange(2)).astype(float)
            matrix = inputs.matrix(
                np.hstack([inputs.features.ranks, groups]), inputs.prediction.scaled
            )
        else:
            matrix = inputs.plain_matrix(
                not self.pretrained if standardize is None else standardize
            )
        return torch.from_numpy(matrix)

    def _outputs(self, x: Tensor) -> Tensor:
        """Logits or means, with one column for each member."""
        outputs = self._network(x).reshape(len(x), -1)
        if isinstance(self._network, BuiltInNetwork) or outputs.shape[1] == 1:
            return outputs
        if outputs.shape[1] == self._likelihood.class_count == 2:
            return outputs[:, 1:] - outputs[:, :1]
        raise OpalError(f"model.module must give one number a row, not {outputs.shape[1]}.")

    def _evaluate(self, x: Tensor) -> Tensor:
        self._network.eval()
        with torch.no_grad():
            return self._outputs(x)

    def _losses(self, outputs: Tensor, y: Tensor) -> Tensor:
        loss = _FAMILIES[self._likelihood.family][1]
        return loss(outputs, y.expand_as(outputs), reduction="none") / self._loss_unit

    def fit(self, inputs: Inputs, labels: Floats, baseline: Floats) -> Floats:
        x, y = self._tensor(inputs), torch.tensor(labels, dtype=torch.float32)[:, None]
        centre, scale = self._likelihood.centre_and_scale(labels)
        self._loss_unit = scale**2 or 1.0
        network, members = self._network, 1
        if isinstance(network, BuiltInNetwork):
            members = _MEMBERS
            if not network.scale or scale > _RESCALE_RATIO * network.scale:
                network.centre.fill_(centre)
                network.scale.fill_(scale)
        held_out = torch.from_numpy(inputs.folds(_MEMBERS)[:, None] == np.arange(members))
        with repeatable(self._seed):
            self._train(x, y, held_out)
            outputs = self._means(self._evaluate(x))
        return np.where(
            held_out.any(dim=1).numpy(), (outputs * held_out.numpy()).sum(axis=1), np.nan
        )

    def _train(self, x: Tensor, y: Tensor, held_out: Tensor) -> None:
        """Fine-tune, and keep the checkpoint that does best on the held-out labels."""
        network = self._network
        epochs, rate, batch_size = _BUILT_IN if isinstance(network, BuiltInNetwork) else _OWN_MODULE
        epochs = self._settings.epochs or epochs
        optimizer = torch.optim.Adam(network.parameters(), self._settings.learning_rate or rate)
        in_training = (~held_out).float()
        rows = torch.nonzero(in_training.any(dim=1)).ravel()
        best, best_state = math.inf, _copied(network.state_dict())
        before = self._loss(x, y, held_out)
        for epoch in range(1, epochs + 1):
            network.train()
            shuffled = rows[torch.randperm(len(rows))]
            for batch in shuffled.tensor_split(math.ceil(len(rows) / batch_size)):
                loss = (self._losses(self._outputs(x[batch]), y[batch]) * in_training[batch]).sum()
                if isinstance(network, BuiltInNetwork):
                    loss = loss + network.penalty() * len(batch) / len(rows)
                optimizer.zero_grad()
                (loss / len(batch)).backward()
                optimizer.step()
            if epoch % max(1, epochs // _CHECKS_PER_FIT) == 0 or epoch == epochs:
                held_out_loss = self._loss(x, y, held_out)
                if held_out_loss <= best:
                    best, best_state = held_out_loss, _copied(network.state_dict())
                    self._history = {"epochs": epoch, "held_out_loss": best, "loss_before": before}
        network.load_state_dict(best_state)

    def _loss(self, x: Tensor, y: Tensor, held_out: Tensor) -> float:
        losses = self._losses(self._evaluate(x), y)
        return float(losses[held_out].sum() / max(int(held_out.sum()), 1))

    def _means(self, outputs: Tensor) -> Floats:
        return _FAMILIES[self._likelihood.family][0](outputs).double().numpy()

    def predict(self, inputs: Inputs, baseline: Floats) -> Floats:
        with repeatable(self._seed):
            return self._means(self._evaluate(self._tensor(inputs))).mean(axis=1)

    def describe(self) -> dict[str, Any]:
        history = {key: value for key, value in self._history.items() if math.isfinite(value)}
        return {"module": self._settings.module or "built-in", **history}

    def weights(self) -> bytes:
        state = self._network.state_dict()
        same = {name for name, tensor in self._given.items() if torch.equal(tensor, state[name])}
        return _serialized({name: state[name] for name in state.keys() - same})

    def losses(self) -> dict[str, float]:
        named = {"held_out_loss": "held_out_loss", "loss_before": "held_out_loss_before"}
        found = self.describe()
        return {name: found[key] for key, name in named.items() if key in found}
