"""The built-in network."""

import torch
from torch import Tensor, nn

MEMBERS = 5
_HIDDEN = 32


class Ensemble(nn.Module):
    """Five one-layer networks with a linear shortcut, trained side by side in one tensor.

    Each member holds out another fifth of the labels, so every label gets a held-out prediction.
    """

    centre: Tensor
    scale: Tensor

    def __init__(self, inputs: int) -> None:
        super().__init__()
        self.hidden = nn.Parameter(torch.randn(inputs, MEMBERS * _HIDDEN) / inputs**0.5)
        self.hidden_bias = nn.Parameter(0.5 * torch.randn(MEMBERS * _HIDDEN))
        self.output = nn.Parameter(torch.zeros(MEMBERS, _HIDDEN))
        self.shortcut = nn.Parameter(torch.zeros(inputs, MEMBERS))
        self.bias = nn.Parameter(torch.zeros(MEMBERS))
        # The labels' level and spread, set at the first fit. A scale of zero means not yet set.
        self.register_buffer("centre", torch.zeros(()))
        self.register_buffer("scale", torch.zeros(()))

    def forward(self, x: Tensor) -> Tensor:
        """One column of outputs for each member."""
        units = torch.relu(torch.addmm(self.hidden_bias, x, self.hidden))
        deep = (units.view(len(x), MEMBERS, _HIDDEN) * self.output).sum(dim=2)
        return self.centre + self.scale * (deep + torch.addmm(self.bias, x, self.shortcut))

    def penalty(self) -> Tensor:
        """A Gaussian prior on the weights, which weighs less as labels accumulate."""
        strength = len(self.hidden) ** 0.5 / 4
        weights = self.hidden.square().sum() + self.shortcut.square().sum()
        return strength * weights + 0.75 * self.output.square().sum()
