"""The network of a `features` policy."""

from itertools import pairwise

import torch
from torch import nn

from amr_policy._estimate.features.observation import COUNT, OUTPUTS


class FeatureNet(nn.Module):
    """A perceptron on the features; `features.observation` says what the outputs mean."""

    def __init__(self, width: int = 64, depth: int = 3) -> None:
        super().__init__()
        self.hidden = nn.ModuleList(
            nn.Linear(*sizes) for sizes in pairwise([COUNT] + [width] * depth)
        )
        self.output = nn.Linear(width, OUTPUTS)
        # Untrained, it trusts the local scale: a usable policy to gather the first episodes with.
        with torch.no_grad():
            self.output.weight.zero_()
            self.output.bias.copy_(torch.tensor([-3.0, 2.252168, -0.3, 0.0, 1.507772, 1.5]))

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        x = features
        for layer in self.hidden:
            x = torch.relu(layer(x))
        # The gain is a share of the error, and often so near all of it that what remains would
        # drown in the noise of two separate predictions. So the layer gives that share's logit.
        error, logit, loss = self.output(x).reshape(-1, 2, 3).unbind(dim=2)
        gain = error - nn.functional.softplus(-logit)
        return torch.stack([error, gain, loss], dim=2).reshape(-1, OUTPUTS)
