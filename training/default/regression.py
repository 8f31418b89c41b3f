"""Fit the network to the rewards of single elements."""

from dataclasses import dataclass

import torch

from amr_policy._estimate.features.observation import COUNT
from amr_policy.training.default.labels import IMPORTANCE, TARGETS
from amr_policy.training.default.network import FeatureNet

# Of error, gain, loss and remainder, in L2 and in H1. Marks depend on the gain alone.
_EMPHASIS = torch.tensor([[1.0, 2.0, 1.0, 0.3], [0.5, 1.0, 0.5, 0.15]])


@dataclass(frozen=True)
class Regression:
    epochs: int = 25
    batch: int = 4096
    learning_rate: float = 8e-3  # at the start; it falls linearly to zero
    outlier: float = 8.0  # a label this many times the prediction pulls no harder when larger


def deviance(outputs: torch.Tensor, samples: torch.Tensor, outlier: float) -> torch.Tensor:
    """The Gamma deviance r - 1 - log r of r = label / prediction, weighted by importance.

    Its minimum is at the mean of the label, not of its logarithm, so that predicted errors add up
    to the true total, and the top k have the highest expected gain.
    """
    labels, outputs = samples[:, TARGETS].reshape(-1, 2, 3), outputs.reshape(-1, 2, 3)
    error, gain = outputs[:, :, :1], outputs[:, :, 1:2]
    # A fourth prediction follows from the first two: the error that a refinement leaves.
    remainder = error + torch.log(1e-6 - torch.expm1(gain - error))
    outputs = torch.cat([outputs, remainder], dim=2)
    labels = torch.cat([labels, (labels[:, :, :1] - labels[:, :, 1:2]).clamp(min=0)], dim=2)
    with torch.no_grad():
        share = samples[:, IMPORTANCE, None] * error.exp()  # among the errors of its mesh
        weight = (share.clamp(max=30) ** 0.75 + 0.02) * _EMPHASIS * ~labels.isnan()
    log_ratio = (labels.nan_to_num(1.0) + 1e-10).log() - outputs
    capped = log_ratio.clamp(max=torch.tensor(outlier).log())
    loss = capped.exp() - 1 - capped + (outlier - 1) * (log_ratio - capped)
    return (weight * loss).sum() / weight.sum().clamp(min=1e-6)


def make_optimisers(network: FeatureNet) -> list[torch.optim.Optimizer]:
    """Muon for the hidden matrices, where it fits far better than Adam in the same time."""
    matrices = [p for p in network.hidden.parameters() if p.ndim == 2]
    others = [p for p in network.parameters() if all(p is not matrix for matrix in matrices)]
    return [
        torch.optim.Muon(matrices, weight_decay=0.01, ns_steps=4, adjust_lr_fn="match_rms_adamw"),
        torch.optim.Adam(others, fused=True),
    ]


def fit_epoch(
    network: FeatureNet,
    optimisers: list[torch.optim.Optimizer],
    samples: torch.Tensor,
    settings: Regression,
    epoch: int,
    seed: int,
) -> float:
    order = torch.randperm(
        len(samples), generator=torch.Generator().manual_seed(seed * 1009 + epoch)
    )
    batches, total = order.split(settings.batch), 0.0
    for number, rows in enumerate(batches):
        done = (epoch + number / len(batches)) / settings.epochs
        rate = settings.learning_rate * min(1 - done, 100 * done + 0.01)
        batch = samples[rows]
        loss = deviance(network(batch[:, :COUNT]), batch, settings.outlier)
        network.zero_grad()
        loss.backward()
        for optimiser in optimisers:
            optimiser.param_groups[0]["lr"] = rate
            optimiser.step()
        total += loss.item() / len(batches)
    return total
