"""What the network adds: the same controller with a classical indicator, or another policy.

Each study gives one error for each episode, the geometric mean over its cases and sizes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import mfem.ser as mfem
import numpy as np
from tqdm import tqdm

from amr_policy._programs.sim.controlled import Indicator, Policy, controller
from amr_policy._programs.sim.fields import new_field
from amr_policy._programs.sim.jumps import squared_jumps
from amr_policy._programs.sim.pulses import bumps, ring
from amr_policy._programs.sim.tree import tree_of
from amr_policy.training.paper import evaluation, functions, problems
from amr_policy.training.paper.seeds import Purpose, stream
from amr_policy.training.studies import (
    anisotropic,
    anticipation,
    elasticity,
    euler,
    fronts,
    maxwell,
    poisson,
    steady,
)
from amr_policy.training.studies.loops.case import Case
from amr_policy.training.studies.loops.equal_cost import scheme_at_cost
from amr_policy.training.studies.loops.problems import EXPLICIT, PROBLEMS
from amr_policy.training.studies.report import Report, gain

EPISODES = 4
CLASSICAL = "A classical indicator"
_STATIC_DRAWS = 10  # of each class, in one episode
_REMESH_COST = 40

# One refinement is taken to divide the squared jumps by 2^rate. Of the integers up to 6, these gave
# the lowest error on the tuning draws, by order.
JUMP_RATES = {1: 3.0, 2: 5.0}

# A policy, or None for the classical indicator -> errors of the episode's cases
Measure = Callable[[Policy | None], Any]
Episode = Callable[[int, int], Measure]  # from its index and the seed


def study(policy: Policy, episodes: int, seed: int, against: Sequence[str] = ()) -> Report:
    sources: dict[str, Policy | None] = {CLASSICAL: None}
    sources |= {Path(name).stem: name for name in against}
    logs = {}
    for title, episode in tqdm(_studies().items(), unit="study", disable=None, leave=False):
        measures = [episode(index, seed) for index in range(episodes)]
        logs[title] = np.array(
            [[np.log(m(source)).mean() for m in measures] for source in (policy, *sources.values())]
        )
    for title, names in ("the ten explicit ones", EXPLICIT), ("geometric mean", PROBLEMS):
        logs[f"loops, {title}"] = np.mean([logs[f"loops: {name}"] for name in names], axis=0)
    report = Report("", "")
    report.tables["Error with each estimator in the same controller / that of the policy"] = [
        {"Study": title}
        | {
            name: None if np.isnan(other).any() else gain(np.exp(ours), np.exp(other))
            for name, other in zip(sources, others, strict=True)
        }
        for title, (ours, *others) in logs.items()
    ]
    return report


def _studies() -> dict[str, Episode]:
    return {
        "static": _static,
        "fronts": _fronts,
        "anisotropic": _anisotropic,
        "poisson": _poisson,
        "elasticity": partial(_steady, elasticity),
        "maxwell": partial(_steady, maxwell),
        "anticipation": _anticipation,
        "euler": _euler,
        **{f"loops: {name}": partial(_loop, name) for name in PROBLEMS},
    }


def _static(index: int, seed: int) -> Measure:
    def measure(policy: Policy | None) -> list[float]:
        def method(simulation: problems.Simulation, rng: np.random.Generator) -> Any:
            amr = controller(simulation.field, policy, max_depth=simulation.max_depth)
            return partial(amr.mark, 1)

        cases = [problems.Case("static", c, "gauss-lobatto") for c in functions.CLASSES["static"]]
        draws = range(index * _STATIC_DRAWS, (index + 1) * _STATIC_DRAWS)
        return [
            evaluation.play(case, method, stream(Purpose.TEST, seed, draw)).error()
            for case in cases
            for draw in draws
        ]

    return measure


def _fronts(index: int, seed: int) -> Measure:
    def measure(policy: Policy | None) -> list[float]:
        def marker(field: mfem.GridFunction, k: int) -> np.ndarray:
            return controller(field, policy).mark(k)

        rng, errors = np.random.default_rng([seed, index]), []
        for row, file in enumerate(fronts.MESHES):
            order, family = fronts.ORDERS[(index + row) % 3], ("H1", "L2")[(index + row) % 2]
            exact = fronts.random_front(mesh := fronts.load(file), rng)
            errors.append(fronts.rounds(new_field(mesh, order, family), exact, marker)[1, -1])
        return errors

    return measure


def _anisotropic(index: int, seed: int) -> Measure:
    def measure(policy: Policy | None) -> Any:
        if policy is None:  # the core takes directions from a network alone
            return np.nan
        rng, method = np.random.default_rng([seed, index]), anisotropic.by_policy(policy, True)
        drawn = [anisotropic.draw(feature, rng) for feature in anisotropic.FEATURES]
        return [anisotropic.converge(f, 1 + (index + k) % 2, method) for k, f in enumerate(drawn)]

    return measure


def _poisson(index: int, seed: int) -> Measure:
    return lambda policy: poisson.converge(
        np.random.default_rng([seed, index]), poisson.by_policy(policy)
    )


def _steady(module: Any, index: int, seed: int) -> Measure:
    """The cases of the study's first table. The classical indicator is the study's own rival."""

    def classical(case: steady.Case, field: mfem.GridFunction) -> Any:
        (indicator,) = case.indicators.values()
        return controller(field, Indicator(lambda: indicator(field) ** 2, 2.0))

    def measure(policy: Policy | None) -> list[np.ndarray]:
        errors = []
        for case in next(iter(module.groups(policy).values())):
            make = case.policies[module.DEFAULTS] if policy else partial(classical, case)
            field = case.start(np.random.default_rng([seed, index]))
            method = partial(steady.controlled, make)
            errors.append(steady.converge(case, field, method, module.UNKNOWNS[:3]))
        return errors

    return measure


def _anticipation(index: int, seed: int) -> Measure:
    pulse = (ring, bumps)[index % 2](np.random.default_rng([seed, index]))

    def error(policy: Policy | None, budget: int) -> float:
        scheme = anticipation.schemes(policy, pulse, budget)[anticipation.OURS, None]
        return anticipation.carry(pulse, scheme).error

    return lambda policy: [error(policy, budget) for budget in anticipation.BUDGETS[::2]]


def _euler(index: int, seed: int) -> Measure:
    run = euler.episode(index, np.random.default_rng([seed, index]))
    return lambda policy: [
        run(euler.controlled(policy, 0.0, budget)).error for budget in euler.BUDGETS[::2]
    ]


def jump_scheme(field: mfem.GridFunction, rates: dict[int, float], **options: Any) -> Any:
    mesh = field.FESpace().GetMesh()
    tree = tree_of(mesh, options["max_depth"])
    rate = rates[field.FESpace().GetMaxElementOrder()]
    indicator = Indicator(lambda: squared_jumps(field, tree, tree.read(mesh)), rate)
    return controller(field, indicator, **options)


def _loop(name: str, index: int, seed: int) -> Measure:
    case = Case(name, index, seed)

    def measure(policy: Policy | None) -> float:
        make: Any = partial(jump_scheme, rates=JUMP_RATES)
        make = make if policy is None else partial(controller, policy=policy)
        scheme = partial(make, remesh_cost=_REMESH_COST, end=case.problem.end)
        return scheme_at_cost(case, scheme, _REMESH_COST).error

    return measure
