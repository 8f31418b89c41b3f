"""The paper's networks in the form that onnxruntime runs fastest. The function is unchanged."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor, nn

from amr_policy.training.paper import networks


class Images(NamedTuple):
    """Stands in for the windows, which a network only hands to its encoder."""

    values: Tensor  # (n, 24, 24)
    depths: Tensor

    @property
    def dtype(self) -> torch.dtype:
        return self.values.dtype


def _products(images: Tensor, rows: list[Tensor]) -> Tensor:
    """(n, len(rows)) dot products. One matrix product this narrow would be padded to 16 columns."""
    return torch.cat([nn.functional.linear(row, images) for row in rows]).T


class PlanarEncoder(nn.Module):
    """`networks.Encoder` on separate channels, with its features in the order `self.order`.

    onnxruntime pads the 6 filters to a vector of 8 or 16 lanes. Computing two output rows at once,
    as 12 filters of 7x5 with stride (4, 2), wastes fewer. Nothing is interleaved or transposed:
    the layers that follow are permuted instead.
    """

    def __init__(self, encoder: networks.Encoder) -> None:
        super().__init__()
        self.minus_plane = -encoder.plane
        self.fit = [row.clone() for row in encoder.fit.T.contiguous().split(1)]
        self.means = [row.clone() for row in encoder.means.T.contiguous().split(1)]
        conv = encoder.conv
        assert conv.bias is not None
        rows = [nn.functional.pad(conv.weight.detach(), (0, 0, top, 2 - top)) for top in (0, 2)]
        self.value_filters, self.depth_filters = (w.clone() for w in torch.cat(rows).split(1, 1))
        self.bias = conv.bias.detach().repeat(2)
        # (row pair, row in the pair, column, filter) -> (row in the pair, filter, row pair, column)
        filtered = torch.arange(600).reshape(5, 2, 10, 6).permute(1, 3, 0, 2).flatten()
        self.order = torch.cat([filtered, torch.arange(600, encoder.width)])

    def forward(self, images: Images) -> Tensor:
        values, depths = images
        value = values.flatten(1)
        a = _products(value, self.fit)
        rest = torch.addmm(value, a, self.minus_plane)
        rms = torch.sqrt(_products(rest * rest, self.means) + networks.FLOOR**2)
        shape = (rest * torch.reciprocal(rms[:, :1])).reshape(-1, 1, *values.shape[1:])
        slopes = a[:, 1:] / (a[:, 1:].abs() + 0.1)
        filtered = torch.relu(
            nn.functional.conv2d(shape, self.value_filters, self.bias, stride=(4, 2))
            + nn.functional.conv2d(depths.unsqueeze(1), self.depth_filters, stride=(4, 2))
        )
        numbers = [a[:, :1], 2 * slopes, 2 * torch.log(rms / 0.003)]
        return torch.cat([filtered.flatten(1), *numbers], dim=1)


class WindowGraph(nn.Module):
    """A network with the inputs and outputs of a policy file.

    Besides the scores it returns the tensors at which the runtime cuts the graph into stages.
    """

    def __init__(self, network: networks.Network) -> None:
        super().__init__()
        self.network = network = copy.deepcopy(network).requires_grad_(False)
        assert isinstance(network.encoder, networks.Encoder)
        encoder = PlanarEncoder(network.encoder)
        network.add_module("encoder", encoder)
        self.inputs, self.outputs = ["values", "depths"], ["scores"]

        if isinstance(network, networks.GraphNetwork):
            readers = [network.node_input]
            self.inputs += ["neighbours", "depth_difference"]
            self.outputs += ["embeddings"]
        elif isinstance(network, networks.Hypernetwork):
            readers = [network.u, network.y]
            for made in network.v.parameters():  # its rows are the main layer's (feature, hidden)
                made.copy_(made.unflatten(0, (len(encoder.order), -1))[encoder.order].flatten(0, 1))
            self.outputs += ["pooled", "context"]
        else:
            assert isinstance(network, networks.IndependentPolicy)
            readers = [network.first]
        for layer in readers:
            layer.weight.copy_(layer.weight[:, encoder.order])

    def forward(self, values: Tensor, depths: Tensor, *graph: Tensor) -> tuple[Tensor, ...]:
        cuts: list[Tensor] = []
        network, hooks = self.network, []
        if isinstance(network, networks.GraphNetwork):
            hooks = [network.node_input.register_forward_hook(lambda _, x, y: cuts.append(y))]
        elif isinstance(network, networks.Hypernetwork):
            hooks = [
                network.u.register_forward_hook(lambda _, x, y: cuts.append(x[0])),
                network.v.register_forward_hook(lambda _, x, y: cuts.append(y)),
            ]
        scores = network.score(Images(values, depths), *graph)  # type: ignore[arg-type]
        for hook in hooks:
            hook.remove()
        return scores, *cuts
