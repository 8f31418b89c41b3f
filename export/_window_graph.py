"""The paper's networks with the inputs and outputs of a policy file."""

import copy

import torch
from torch import Tensor, nn

from amr_policy.training.paper import networks


class WindowGraph(nn.Module):
    """Besides the scores, returns the tensors at which the runtime cuts the graph into stages."""

    def __init__(self, network: networks.Network) -> None:
        super().__init__()
        self.network = copy.deepcopy(network).requires_grad_(False)
        self.inputs, self.outputs = ["values", "depths"], ["scores", "filters", "encoded"]
        if isinstance(network, networks.GraphNetwork):
            self.inputs += ["neighbours", "depth_difference"]
            self.outputs += ["embeddings"]
        elif isinstance(network, networks.Hypernetwork):
            self.outputs += ["pooled", "context"]

    def forward(self, values: Tensor, depths: Tensor, *graph: Tensor) -> tuple[Tensor, ...]:
        network, encoder = self.network, self.network.encoder
        assert encoder.conv.bias is not None
        cuts = [torch.cat([encoder.conv.weight.flatten(1), encoder.conv.bias[:, None]], dim=1)]
        hooks = [encoder.register_forward_hook(lambda _, x, y: cuts.append(y))]
        if isinstance(network, networks.GraphNetwork):
            hooks += [network.node_input.register_forward_hook(lambda _, x, y: cuts.append(y))]
        elif isinstance(network, networks.Hypernetwork):
            hooks += [
                network.u.register_forward_hook(lambda _, x, y: cuts.append(x[0])),
                network.v.register_forward_hook(lambda _, x, y: cuts.append(y)),
            ]
        scores = network.score(torch.stack([values, depths], dim=-1), *graph)
        for hook in hooks:
            hook.remove()
        return scores, *cuts
