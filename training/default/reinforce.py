"""Fine-tune the element network on the final error of whole episodes, by PPO.

At one step of a case, every element's predicted errors are multiplied by exp(s e), with e standard
normal. The case is played twice, with opposite noise, and each play is the other's baseline.

An element gets credit only for the region that it influences, itself and its neighbours: their
final squared error, plus the price of the elements that they end with. One whose own fate was the
same in both plays gets none. The action is the output less its mean over the mesh, since a shift
common to all elements changes no mark, and would only swamp the gradient.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree

from amr_policy._programs.sim.meshes import centres
from amr_policy._workshop import MeshField, MeshSnapshot, observe_elements
from amr_policy.training.default import episodes
from amr_policy.training.default.network import Network, element_part, logarithms
from amr_policy.training.problem import Problem


@dataclass(frozen=True)
class Reinforce:
    cases: int = 24  # per update
    passes: int = 3  # over them
    deviation: float = 0.5  # s
    clip: float = 0.2  # on the ratio of an action's probabilities
    learning_rate: float = 5e-5
    anchor: float = 0.3  # weight of the mean squared change of the outputs: keeps the calibration


@dataclass(frozen=True)
class Experience:
    """The elements of one kind, in one case."""

    features: torch.Tensor
    kind: torch.Tensor
    column: int  # of the gain, in the case's norm
    noise: torch.Tensor  # of the first play
    advantage: torch.Tensor  # of the first play, in units of what one split should gain


class _Player:
    """Acts on the network's outputs, but for one look."""

    def __init__(self, network: Network, deviation: float, rng: np.random.Generator) -> None:
        self.policy = episodes.explorer(network, explore=self._factors)
        self._shift, self._source = deviation, rng
        self.exploring = False
        self.noise = self.features = self.kinds = np.empty(0)
        self.seen: MeshField | None = None

    def _factors(self, snapshot: MeshField, error: np.ndarray) -> np.ndarray | None:
        if not self.exploring:
            return None
        if self.seen is None:
            self.seen = snapshot
            self.features, self.kinds, _ = observe_elements(snapshot)
            self.noise = self._source.standard_normal(snapshot.mesh.count) * (error > 0)
        return np.exp(self._shift * self.noise)


@dataclass(frozen=True)
class _Play:
    player: _Player
    explored: np.ndarray  # the centres of the elements after the step with noise
    final: np.ndarray  # and at the end
    errors: np.ndarray  # squared, of those
    price: float  # the squared error that the next split would remove


def _play(problem: Problem, player: _Player, noisy_step: int) -> _Play:
    controller = episodes.controller_for(problem, player.policy)
    mesh, explored = problem.field.FESpace().GetMesh(), np.empty(0)
    for step in range(1, problem.steps + 1):
        problem.solve(problem.field, step - 1)
        player.exploring = step == noisy_step
        episodes.adapt(controller, problem)
        explored = centres(mesh) if player.exploring else explored
    player.exploring = False
    errors = episodes.solve_and_measure(problem, problem.steps)
    price = float(np.quantile(controller.score(), 0.97))
    return _Play(player, explored, centres(mesh), errors, price)


def regional_advantages(mesh: MeshSnapshot, plays: list[_Play]) -> np.ndarray:
    """Of the first play, for each element of the mesh on which the two parted."""
    nearest, links = KDTree(mesh.frames.centre), mesh.adjacency
    price = np.mean([play.price for play in plays]) + 1e-300

    def gathered(points: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(nearest.query(points)[1], values, mesh.count)

    costs = [gathered(play.final, play.errors / price + 1 / (2**mesh.dim - 1)) for play in plays]
    saved = (costs[1] - costs[0]) / 2
    owners = np.repeat(np.arange(mesh.count), np.diff(links.starts))
    regional = saved + np.bincount(owners, saved[links.neighbours], mesh.count)
    differs = gathered(plays[0].explored) != gathered(plays[1].explored)
    return np.clip(regional, -4, 4) * differs


def experience(
    network: Network, draw: episodes.Draw, deviation: float, case: int, seed: int
) -> list[Experience]:
    plays = []
    for sign in 1, -1:
        rng = episodes.generator(seed, episodes.FINE_TUNING, case)
        problem = draw(rng)
        # Later steps make up for an early choice, so the late ones have more to teach.
        step = int(rng.integers(1, max(problem.steps, 1) + 1, 2).max())
        plays.append(_play(problem, _Player(network, sign * deviation, rng), step))
    player = plays[0].player
    if player.seen is None:
        return []
    mesh, column = player.seen.mesh, 4 if problem.options.get("norm") == "h1" else 1
    columns = player.features, player.noise, regional_advantages(mesh, plays)
    found = []
    for kind in np.unique(player.kinds, axis=0):
        rows = (player.kinds == kind).all(axis=1) & (player.noise != 0)
        features, noise, advantage = (torch.from_numpy(c[rows]).float() for c in columns)
        own_kind = torch.tensor(kind)
        found += [Experience(features, own_kind, column, noise, advantage)] * bool(advantage.any())
    return found


def update(
    network: Network,
    start: Network,
    optimiser: torch.optim.Optimizer,
    draw: episodes.Draw,
    settings: Reinforce,
    number: int,
    seed: int,
) -> None:
    cases = range(number * settings.cases, (number + 1) * settings.cases)
    batch = [e for case in cases for e in experience(network, draw, settings.deviation, case, seed)]

    def outputs(source: Network, each: Experience) -> torch.Tensor:
        return logarithms(element_part(source)(each.features, each.kind))

    with torch.no_grad():
        before = [(outputs(network, each), outputs(start, each)) for each in batch]
    for _ in range(settings.passes if batch else 0):
        optimiser.zero_grad()
        for each, (old, fitted) in zip(batch, before, strict=True):
            new, decided = outputs(network, each), each.advantage != 0
            moved = (new - old)[decided, each.column] / settings.deviation
            moved = moved - moved.mean()
            loss = settings.anchor * (new - fitted).square().mean()
            for sign in 1, -1:
                noise, advantage = sign * each.noise[decided], sign * each.advantage[decided]
                ratio = torch.exp(noise * moved - moved.square() / 2)
                clipped = ratio.clamp(1 - settings.clip, 1 + settings.clip)
                loss = loss - torch.minimum(ratio * advantage, clipped * advantage).mean() / 2
            (loss / len(batch)).backward()
        optimiser.step()


def validate(network: Network, draw: episodes.Draw, count: int, seed: int) -> list[float]:
    """The returns without noise, on episodes that nothing trains on.

    A return is minus the logarithm of the final error, at equal elements: a play that ends with
    more of them is charged what they would gain on a smooth field.
    """
    returns = []
    for case in range(count):
        rng = episodes.generator(seed, episodes.VALIDATION, case)
        problem = draw(rng)
        errors, space = (
            _play(problem, _Player(network, 0.0, rng), 0).errors,
            problem.field.FESpace(),
        )
        rate = space.GetMaxElementOrder() + (problem.options.get("norm") != "h1")
        charge = rate / space.GetMesh().Dimension() * np.log(len(errors))
        returns.append(float(-0.5 * np.log(errors.sum() + 1e-24) - charge))
    return returns
