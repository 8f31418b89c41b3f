"""The paper's three policy networks: IPN, hypernetwork and graph network.

Each maps the windows of a mesh to one logit per element. The paper scores the do-nothing action
from a constant dummy window; a softmax ignores shifts, so here that logit is fixed at zero and an
element's logit is its preference over doing nothing.

Axes: n elements, K neighbour slots, d encoder features.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from amr_policy._workshop import ENCODER

WINDOW = 24  # samples across a window
CONTEXT = 4  # of which this many lie outside the element, on each side
MAX_DEPTH_DIFFERENCE = 3  # larger jumps between neighbours share the outermost one-hot class


class Encoder(nn.Module):
    """The input layer of every network: 6 filters of 5x5 with stride 2, on a normalised window.

    Errors span orders of magnitude and hide under the field's offset and slope, so, unlike in the
    paper, the value channel v is first split without loss into

        v = a0 + a1 x + a2 y + s r

    with a the least-squares plane over the element and s the RMS of the rest over the window.
    The filters see r and the depth channel. Five numbers join their output: a0, the two slopes
    (squashed), log s, and the log of the same RMS over the element alone. The controller computes
    this layer in `amr_policy._estimate.window.encoder`.
    """

    width = ENCODER.width
    plane: Tensor
    fit: Tensor
    means: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.conv = nn.Conv2d(2, 6, kernel_size=5, stride=2)
        line = (torch.arange(WINDOW) - (WINDOW - 1) / 2) / (WINDOW - 2 * CONTEXT)
        first, second = (axis.flatten() for axis in torch.meshgrid(line, line, indexing="ij"))
        inside = ((first.abs() < 0.5) & (second.abs() < 0.5)).float()
        plane = torch.stack([torch.ones_like(first), first, second])  # (3, pixels), orthogonal
        # (pixels, 3) and (pixels, 2), stored by columns: BLAS is four times faster that way.
        fit = (plane * inside / (plane**2 * inside).sum(1, keepdim=True)).T
        means = torch.stack([plane[0] / WINDOW**2, inside / inside.sum()]).T
        for name, constant in {"plane": plane, "fit": fit, "means": means}.items():
            self.register_buffer(name, constant, persistent=False)

    @torch.no_grad()
    def normalise(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        """(n, 24, 24, 2) -> the image (n, 2, 24, 24) and the five numbers (n, 5). No weights."""
        image = windows.permute(0, 3, 1, 2).clone(memory_format=torch.contiguous_format)
        value = image[:, 0].flatten(1)  # changed in place: memory traffic is most of the cost
        a = value @ self.fit
        value.addmm_(a, self.plane, alpha=-1)
        rms = torch.sqrt((value * value) @ self.means + ENCODER.floor**2)  # window, element
        value /= rms[:, :1]
        slopes = a[:, 1:] / (a[:, 1:].abs() + ENCODER.slope)
        return image, torch.cat([a[:, :1], 2 * slopes, 2 * torch.log(rms / ENCODER.spread)], dim=1)

    def forward(self, windows: Tensor) -> Tensor:
        image, numbers = self.normalise(windows)
        filtered = self.conv(image).relu_().permute(0, 2, 3, 1)
        return torch.cat([filtered.flatten(1), numbers], dim=1)


class Network(nn.Module):
    """A policy: `embed` gives each element a vector, and `output` turns that into its logit."""

    needs_graph = False
    encoder: Encoder
    output: nn.Linear

    def embed(self, windows: Tensor, sizes: Sequence[int] | None, *graph: Tensor) -> Tensor:
        """Embed a ragged batch: meshes of `sizes` elements laid end to end (None: one mesh)."""
        raise NotImplementedError

    def score(self, windows: Tensor, *graph: Tensor) -> Tensor:
        """The (n,) logits of one mesh; `graph` is (neighbours, depth_difference) if needed."""
        return self.output(self.embed(windows, None, *graph)).squeeze(-1)


class IndependentPolicy(Network):
    """The IPN: logit_i = f(o_i), with two hidden layers."""

    def __init__(self, hidden: Sequence[int] = (128, 64)) -> None:
        super().__init__()
        self.encoder = Encoder()
        self.first = nn.Linear(Encoder.width, hidden[0])
        self.second = nn.Linear(hidden[0], hidden[1])
        self.output = nn.Linear(hidden[1], 1)

    def embed(self, windows: Tensor, sizes: Sequence[int] | None, *graph: Tensor) -> Tensor:
        return torch.relu(self.second(torch.relu(self.first(self.encoder(windows)))))


class Hypernetwork(Network):
    """logit_i = output(relu(s_i W + b)), with W = mean(s U) V and b = mean(s Y).

    The paper sums over the elements, so that W grows with the mesh; the mean does not.
    """

    def __init__(self, context: int = 128, hidden: int = 64) -> None:
        super().__init__()
        self.encoder = Encoder()
        self.u = nn.Linear(Encoder.width, context)
        self.v = nn.Linear(context, Encoder.width * hidden)
        self.y = nn.Linear(Encoder.width, hidden)
        self.output = nn.Linear(hidden, 1)
        # Start W at the size of an ordinary layer's weights.
        bound = Encoder.width**-0.5
        nn.init.uniform_(self.v.weight, -bound / context**0.5, bound / context**0.5)
        nn.init.uniform_(self.v.bias, -bound, bound)

    def embed(self, windows: Tensor, sizes: Sequence[int] | None, *graph: Tensor) -> Tensor:
        features = self.encoder(windows)
        meshes = [features] if sizes is None else features.split(list(sizes))
        means = torch.stack([mesh.mean(0) for mesh in meshes])
        weights = self.v(self.u(means)).reshape(len(meshes), Encoder.width, -1)
        layers = zip(meshes, weights.unbind(), self.y(means).unbind(), strict=True)
        return torch.relu(torch.cat([mesh @ w + b for mesh, w, b in layers]))


class EdgeUpdate(nn.Module):
    """e' = relu(W [e, v_receiver, v_sender] + b), with the node terms computed once per node."""

    def __init__(self, node: int, edge: int) -> None:
        super().__init__()
        self.edge = nn.Linear(edge, edge)
        self.receiver = nn.Linear(node, edge, bias=False)
        self.sender = nn.Linear(node, edge, bias=False)

    def forward(self, edges: Tensor, nodes: Tensor, senders: Tensor) -> Tensor:
        sent = nn.functional.embedding(senders, self.sender(nodes))  # a gather: (n, K, edge)
        return torch.relu(self.edge(edges) + self.receiver(nodes)[:, None] + sent)


class GraphNetwork(Network):
    """An independent block, `rounds` passes of one interaction network, and an output one.

    Edges live in the padded (n, K) neighbour table, so summing them needs no scatter.
    """

    needs_graph = True

    def __init__(self, node: int = 64, edge: int = 16, rounds: int = 2) -> None:
        super().__init__()
        self.rounds = rounds
        self.encoder = Encoder()
        self.node_input = nn.Linear(Encoder.width, node)
        # A linear layer on the one-hot depth difference is a table look-up.
        self.edge_input = nn.Embedding(2 * MAX_DEPTH_DIFFERENCE + 1, edge)
        nn.init.uniform_(self.edge_input.weight, -0.4, 0.4)
        self.edge_update = EdgeUpdate(node, edge)
        self.node_update = nn.Linear(edge + node, node)
        self.edge_output = EdgeUpdate(node, edge)
        self.output = nn.Linear(edge + node, 1)

    def embed(self, windows: Tensor, sizes: Sequence[int] | None, *graph: Tensor) -> Tensor:
        neighbours, depth_difference = graph
        present = (neighbours >= 0).unsqueeze(-1).to(windows.dtype)
        senders = neighbours.clamp(min=0)
        limit = MAX_DEPTH_DIFFERENCE
        edges = self.edge_input(depth_difference.clamp(-limit, limit) + limit)
        nodes = torch.relu(self.node_input(self.encoder(windows)))
        for _ in range(self.rounds):
            edges = self.edge_update(edges, nodes, senders)
            nodes = torch.relu(self.node_update(torch.cat([(edges * present).sum(1), nodes], 1)))
        edges = self.edge_output(edges, nodes, senders)
        return torch.cat([(edges * present).sum(1), nodes], 1)


ARCHITECTURES: dict[str, type[Network]] = {
    "ipn": IndependentPolicy,
    "hypernet": Hypernetwork,
    "graphnet": GraphNetwork,
}


def build_network(spec: dict[str, Any]) -> Network:
    """The network that `{"arch": name, **constructor arguments}` describes."""
    arguments = dict(spec)
    arch = arguments.pop("arch", None)
    if arch not in ARCHITECTURES:
        raise ValueError(f"unknown architecture {arch!r}: choose from {', '.join(ARCHITECTURES)}")
    try:
        return ARCHITECTURES[arch](**arguments)
    except TypeError as error:
        raise ValueError(f"{arguments} does not describe an {arch} network: {error}") from error
