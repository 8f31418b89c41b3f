"""Fit a network to the rewards of single elements, or of their axes."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch.nn.functional import softplus

from amr_policy._workshop import AXES, ELEMENTS
from amr_policy.training.default import axis_labels
from amr_policy.training.default.labels import IMPORTANCE, KIND, LATER_TARGETS, TARGETS
from amr_policy.training.default.network import AxisNet, Perceptron, logarithms

# Of error, gain, loss and remainder, in L2 and in H1. Marks depend on the gain alone.
_EMPHASIS = torch.tensor([[1.0, 2.0, 1.0, 0.3], [0.5, 1.0, 0.5, 0.15]])
_LATER_EMPHASIS = 0.5


@dataclass(frozen=True)
class Regression:
    epochs: int = 48
    batch: int = 4096
    group: int = 128  # samples of one kind that go together, since they share their weights
    learning_rate: float = 8e-3  # at the start; it falls linearly to zero
    own_rate: float = 0.15  # of that, for the weights of single kinds
    outlier: float = 8.0  # a label this many times the prediction pulls no harder when larger


def deviance(
    outputs: torch.Tensor, labels: torch.Tensor, weight: torch.Tensor, outlier: float
) -> torch.Tensor:
    """The Gamma deviance r - 1 - log r of r = label / exp(output), in the weighted mean.

    Its minimum is at the mean of the label, not of its logarithm, so that predicted errors add up
    to the true total, and the top k have the highest expected gain.
    """
    weight = weight * ~labels.isnan()
    log_ratio = (labels.nan_to_num(1.0) + 1e-10).log() - outputs
    capped = log_ratio.clamp(max=torch.tensor(outlier).log())
    loss = capped.exp() - 1 - capped + (outlier - 1) * (log_ratio - capped)
    return (weight * loss).sum() / weight.sum().clamp(min=1e-6)


def _weight(importance: torch.Tensor, error: torch.Tensor) -> torch.Tensor:
    """By the predicted error's share among those of its mesh."""
    return (importance * error.detach().exp()).clamp(max=30) ** 0.75 + 0.02


def _rest(share: torch.Tensor) -> torch.Tensor:
    """log(1 - exp(share))."""
    return torch.log(1e-6 - torch.expm1(share))


def element_loss(outputs: torch.Tensor, samples: torch.Tensor, outlier: float) -> torch.Tensor:
    outputs = logarithms(outputs)
    labels, first = (
        samples[:, TARGETS].reshape(-1, 2, 3),
        outputs[:, : ELEMENTS.outputs].reshape(-1, 2, 3),
    )
    error, gain = first[:, :, :1], first[:, :, 1:2]
    # A fourth prediction follows from the first two: the error that a refinement leaves.
    first = torch.cat([first, error + _rest(gain - error)], dim=2)
    labels = torch.cat([labels, (labels[:, :, :1] - labels[:, :, 1:2]).clamp(min=0)], dim=2)
    weight, later = _weight(samples[:, IMPORTANCE, None], error), outputs[:, ELEMENTS.outputs :]
    return deviance(
        torch.cat([first.flatten(1), later], dim=1),
        torch.cat([labels.flatten(1), samples[:, LATER_TARGETS][:, : later.shape[1]]], dim=1),
        torch.cat(
            [(weight * _EMPHASIS).flatten(1), (_LATER_EMPHASIS * weight[:, 0]).expand_as(later)], 1
        ),
        outlier,
    )


def axis_loss(outputs: torch.Tensor, samples: torch.Tensor, outlier: float) -> torch.Tensor:
    labels = samples[:, axis_labels.TARGETS]
    outputs = torch.cat([outputs[:, :2], -softplus(outputs[:, 2:])], dim=1)
    (error, decay), (size, share) = ((each[:, :2], each[:, 2:4]) for each in (outputs, labels))
    weight = _weight(samples[:, axis_labels.IMPORTANCE], error)
    weights = [weight * _EMPHASIS[:, column] for column in (0, 1, 3)]
    return deviance(
        torch.cat([error, error + _rest(decay), error + decay, outputs[:, 4:]], dim=1),
        torch.cat([size, size * (1 - share), size * share, labels[:, 4:]], dim=1),
        torch.cat([*weights, (0.3 * weight[:, :1]).expand(-1, 3)], dim=1),
        outlier,
    )


def make_optimisers(network: Perceptron) -> list[torch.optim.Optimizer]:
    """Muon for the hidden matrices, where it fits far better than Adam in the same time."""
    matrices = [p for p in network.hidden.parameters() if p.ndim == 2]
    own = [p for p in network.parameters() if p.ndim == 3]
    others = [p for p in network.parameters() if all(p is not q for q in matrices + own)]
    optimisers = [
        torch.optim.Muon(matrices, weight_decay=0.01, ns_steps=4, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(others, fused=True),
    ]
    # A large epsilon and a decay keep the rare kinds near the shared weights.
    if own:
        optimisers.append(torch.optim.AdamW(own, eps=2e-5, weight_decay=0.1, fused=True))
    return optimisers


def _groups(kinds: torch.Tensor, size: int, generator: torch.Generator) -> torch.Tensor:
    """(groups, size) rows, shuffled, each of one kind. A kind's last group repeats some."""
    order = torch.randperm(len(kinds), generator=generator)
    keys = (kinds.long() @ torch.tensor([64, 8, 1]))[order]
    order, counts = order[keys.argsort(stable=True)], keys.unique(return_counts=True)[1]
    filled = [
        rows[torch.arange(-(-len(rows) // size) * size) % len(rows)]
        for rows in order.split(counts.tolist())
    ]
    groups = torch.cat(filled).reshape(-1, size)
    return groups[torch.randperm(len(groups), generator=generator)]


def fit_epoch(
    network: Perceptron,
    optimisers: list[torch.optim.Optimizer],
    samples: torch.Tensor,
    settings: Regression,
    epoch: int,
    seed: int,
) -> float:
    generator = torch.Generator().manual_seed(seed * 1009 + epoch)
    measure: Callable[[torch.Tensor], torch.Tensor]
    if isinstance(network, AxisNet):
        batches = torch.randperm(len(samples), generator=generator).split(settings.batch)

        def measure(batch: torch.Tensor) -> torch.Tensor:
            return axis_loss(network(batch[:, : AXES.inputs]), batch, settings.outlier)
    else:
        groups = _groups(samples[:, KIND], settings.group, generator)
        batches = groups.split(settings.batch // settings.group)

        def measure(batch: torch.Tensor) -> torch.Tensor:
            outputs = network(batch[:, :, : ELEMENTS.inputs], batch[:, 0, KIND].long())
            return element_loss(outputs, batch.flatten(0, 1), settings.outlier)

    total = 0.0
    for number, rows in enumerate(batches):
        done = (epoch + number / len(batches)) / settings.epochs
        rate = settings.learning_rate * min(1 - done, 100 * done + 0.01)
        loss = measure(samples.index_select(0, rows.ravel()).unflatten(0, rows.shape))
        network.zero_grad()
        loss.backward()
        for optimiser, factor in zip(optimisers, (1, 1, settings.own_rate), strict=False):
            optimiser.param_groups[0]["lr"] = rate * factor
            optimiser.step()
        total += loss.item() / len(batches)
    return total
