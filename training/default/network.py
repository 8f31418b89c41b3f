"""The networks of a `features` policy. `_estimate.features` says what the outputs mean."""

from itertools import pairwise
from typing import Any

import torch
from torch import nn
from torch.nn.functional import softplus

from amr_policy._workshop import (
    AXES,
    EARLIER_FORECAST,
    ELEMENTS,
    FIELD_KIND,
    FORECAST,
    HIGHEST_ORDER,
    ORDERS,
)

# Untrained, a network trusts the local scale: a usable policy to gather the first episodes with.
_UNTRAINED = [-3.0, 2.252168, -0.3, 0.0, 1.507772, 1.5]
_ORDERS, _SHAPES, _FAMILIES = HIGHEST_ORDER + 1, 7, 3
FAMILIES = 3  # of fields, for the forecast: a discontinuous scalar, several, or continuous ones


def _errors(x: torch.Tensor) -> torch.Tensor:
    """The outputs of format 1, as logarithms, from the last layer's.

    The gain is a share of the error, and often so near all of it that what remains would drown in
    the noise of two separate predictions. So the layer gives that share's log-odds.
    """
    error, odds, loss = x.reshape(-1, 2, 3).unbind(dim=2)
    return torch.stack([error, error - softplus(-odds), loss], dim=2).reshape(-1, ELEMENTS.outputs)


def logarithms(outputs: torch.Tensor) -> torch.Tensor:
    """Of what an element's outputs predict, in either format; last, the later shares that stay."""
    x, first = outputs.flatten(0, -2), ELEMENTS.outputs
    if x.shape[1] == first:
        return x
    return torch.cat([_errors(x[:, :first]), -softplus(x[:, first:])], dim=1)


class Perceptron(nn.Module):
    def __init__(self, sizes: list[int], bias: list[float]) -> None:
        super().__init__()
        self.hidden = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(sizes))
        self.output = nn.Linear(sizes[-1], len(bias))
        with torch.no_grad():
            self.output.weight.zero_()
            self.output.bias.copy_(torch.tensor(bias))

    def last_layer(self, x: torch.Tensor) -> torch.Tensor:
        for layer in self.hidden:
            x = torch.relu(layer(x))
        return self.output(x)


class FeatureNet(Perceptron):
    """The whole network of a policy of format 1."""

    def __init__(self, width: int = 64, depth: int = 3) -> None:
        super().__init__([ELEMENTS.inputs] + [width] * depth, _UNTRAINED)

    def forward(self, features: torch.Tensor, kind: torch.Tensor | None = None) -> torch.Tensor:
        return _errors(self.last_layer(features.reshape(-1, ELEMENTS.inputs)))


class ElementNet(Perceptron):
    """A small perceptron whose weights depend on the kind of element and space.

    Each layer is a shared matrix, plus one for the shape and order, one for the order and family,
    and one for the shape and family. They are added up once for a mesh, so a call costs what one
    small network does, and none of that is spent on telling the kinds apart.
    """

    def __init__(self, widths: list[int]) -> None:
        super().__init__([ELEMENTS.inputs, *widths], [*_UNTRAINED, 2.2, 2.2])
        rows = _SHAPES * _ORDERS + _ORDERS * _FAMILIES + _SHAPES * _FAMILIES
        self.own = nn.ParameterList(
            torch.zeros(rows, layer.in_features + 1, layer.out_features)
            for layer in (*self.hidden, self.output)
        )

    def forward(self, features: torch.Tensor, kind: torch.Tensor) -> torch.Tensor:
        """(n, inputs) of one kind (3,), or (groups, n, inputs) with kinds (groups, 3)."""
        shape, order, family = kind.unbind(dim=-1)
        first, second = _SHAPES * _ORDERS, _SHAPES * _ORDERS + _ORDERS * _FAMILIES
        places = shape * _ORDERS + order, first + order * _FAMILIES + family
        rows = torch.stack([*places, second + shape * _FAMILIES + family], dim=-1)
        x = features
        for layer, own in zip((*self.hidden, self.output), self.own, strict=True):
            change = nn.functional.embedding(rows, own.flatten(1)).sum(dim=-2)
            change = change.unflatten(-1, own.shape[1:])
            matrix, bias = layer.weight.T + change[..., :-1, :], layer.bias + change[..., -1, :]
            x = (
                torch.addmm(bias, x, matrix)
                if x.ndim == 2
                else torch.baddbmm(bias[:, None], x, matrix)
            )
            x = x if layer is self.output else torch.relu(x)
        return x


class AxisNet(Perceptron):
    def __init__(self, widths: list[int]) -> None:
        super().__init__([AXES.inputs, *widths], [-3.0, 0.0] + [2.2] * (AXES.outputs - 2))

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        return self.last_layer(features)


class OrderNet(Perceptron):
    """`_estimate.spectrum` says what its outputs mean."""

    def __init__(self, widths: list[int]) -> None:
        super().__init__([ORDERS.inputs, *widths], [0.0] * ORDERS.outputs)
        self.leaning = nn.Linear(ORDERS.inputs, ORDERS.outputs)  # what whole loops teach
        nn.init.zeros_(self.leaning.weight)
        nn.init.zeros_(self.leaning.bias)

    def forward(self, spectra: torch.Tensor) -> torch.Tensor:
        return self.last_layer(spectra) + self.leaning(spectra)


def kinds_of_field(motion: torch.Tensor) -> torch.Tensor:
    """(n, 2 FAMILIES) with a single 1 in each row: the families up to order 1, and then above."""
    high, continuous, system = ((motion[:, k : k + 1] > 0).float() for k in FIELD_KIND)
    families = torch.cat(
        [(1 - continuous) * (1 - system), (1 - continuous) * system, continuous], 1
    )
    return torch.cat([families * (1 - high), families * high], dim=1)


class ForecastNet(nn.Linear):
    """A linear map for all fields, plus one for each kind.

    The kinds want opposite things: slow features are contacts in a gas, whose errors last, and
    wakes in a heated plate, whose errors fade.
    """

    def __init__(self) -> None:
        super().__init__(*FORECAST)
        self.own = nn.Parameter(torch.zeros(2 * FAMILIES, FORECAST.outputs, FORECAST.inputs + 1))

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        # `own` is used whole, so that an exported file has it under its name, for `--init`.
        each = self.own @ nn.functional.pad(input, (0, 1), value=1.0).T  # (kinds, outputs, n)
        return super().forward(input) + (kinds_of_field(input).T[:, None] * each).sum(dim=0).T


class PolicyNet(nn.Module):
    """The three networks of a policy of format 2, and with `order_widths` the four of format 3."""

    def __init__(
        self, widths: list[int], axis_widths: list[int], order_widths: list[int] | None = None
    ) -> None:
        super().__init__()
        self.elements, self.axes = ElementNet(widths), AxisNet(axis_widths)
        self.forecast = ForecastNet() if order_widths else nn.Linear(*EARLIER_FORECAST)
        nn.init.zeros_(self.forecast.weight)
        nn.init.zeros_(self.forecast.bias)
        self.orders = OrderNet(order_widths) if order_widths else None

    def forward(
        self,
        features: torch.Tensor,
        kind: torch.Tensor,
        axis_features: torch.Tensor,
        motion: torch.Tensor,
        spectra: torch.Tensor | None = None,
    ) -> tuple[torch.Tensor, ...]:
        found = self.elements(features, kind), self.axes(axis_features), self.forecast(motion)
        return found if self.orders is None else (*found, self.orders(spectra))


Network = FeatureNet | PolicyNet


def build_network(arguments: dict[str, Any]) -> Network:
    """From the "network" of a checkpoint or a policy file."""
    sizes = {key: value for key, value in arguments.items() if key not in ("arch", "parameters")}
    return PolicyNet(**sizes) if "widths" in sizes else FeatureNet(**sizes)


def element_part(network: Network) -> FeatureNet | ElementNet:
    return network.elements if isinstance(network, PolicyNet) else network
