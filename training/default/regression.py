"""Fit the network to the rewards of single elements."""

from dataclasses import dataclass

import torch

from amr_policy._features import COUNT
from amr_policy.training.default.labels import IMPORTANCE, TARGETS
from amr_policy.training.default.network import FeatureNet


@dataclass(frozen=True)
class Regression:
    epochs: int = 40
    batch: int = 1024
    learning_rate: float = 3e-3  # at the start; it falls linearly to zero
    outlier: float = 20.0  # a label this many times the prediction pulls no harder when larger


def deviance(outputs: torch.Tensor, samples: torch.Tensor, outlier: float) -> torch.Tensor:
    """The Gamma deviance r - 1 - log r of r = label / prediction, weighted by importance.

    Its minimum is at the mean of the label, not of its logarithm, so that predicted errors add up
    to the true total, and the top k have the highest expected gain.
    """
    labels = samples[:, TARGETS]
    known = ~labels.isnan()
    with torch.no_grad():
        # How large the predicted error is among those of its mesh.
        share = samples[:, IMPORTANCE] * outputs[:, ::3].exp()
        weight = (share.clamp(max=30).sqrt() + 0.1).repeat_interleave(3, dim=1) * known
    log_ratio = (labels.nan_to_num(1.0) + 1e-10).log() - outputs
    capped = log_ratio.clamp(max=torch.tensor(outlier).log())
    loss = capped.exp() - 1 - capped + (outlier - 1) * (log_ratio - capped)
    return (weight * loss).sum() / weight.sum().clamp(min=1e-6)


def fit_epoch(
    network: FeatureNet,
    optimiser: torch.optim.Optimizer,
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
        optimiser.param_groups[0]["lr"] = settings.learning_rate * min(1 - done, 100 * done + 0.01)
        batch = samples[rows]
        loss = deviance(network(batch[:, :COUNT]), batch, settings.outlier)
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0, foreach=True)
        optimiser.step()
        total += loss.item() / len(batches)
    return total
