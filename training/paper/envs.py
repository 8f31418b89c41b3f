"""The paper's Markov decision process as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from amr_policy._workshop import observe_windows
from amr_policy.training.paper.problems import Case, Simulation, require

REWARDS = ("exact", "surrogate")

Observation = dict[str, np.ndarray]


class RefinementEnv(gymnasium.Env[Observation, int]):
    """Refine at most one element, then advance the simulation, for `case.length` steps.

    Action 0 does nothing and action i refines element i - 1. An element that does not exist, or is
    at the maximum depth, is left alone. Observations have one row per element: `windows`,
    `refinable` and, with `graph`, `neighbours` (padded with -1) and `depth_difference`.

    With e the L2 error, the exact reward is (e_before - e_after) / e_initial. The surrogate needs
    no true solution: it is the L2 distance between the next states with and without the action.
    """

    simulation: Simulation

    def __init__(self, case: Case, reward: str = "exact", graph: bool = False) -> None:
        require("reward", reward, REWARDS)
        if case.per_step != 1:
            raise ValueError("an environment refines one element per step: set per_step=1")
        self.case, self.reward, self.graph = case, reward, graph
        most, deepest = case.side**2 + 3 * case.length, case.max_depth
        self._slots = 4 << deepest
        rows: dict[str, spaces.Space] = {
            "windows": spaces.Box(-1e3, 1e3, (24, 24, 2), np.float32),
            "refinable": spaces.Box(0, 1, (1,), np.int8),
        }
        if graph:
            rows["neighbours"] = spaces.Box(-1, most, (self._slots,), np.int64)
            rows["depth_difference"] = spaces.Box(-deepest, deepest, (self._slots,), np.int64)
        self.observation_space = spaces.Dict(  # type: ignore[assignment]
            {name: spaces.Sequence(row, stack=True) for name, row in rows.items()}
        )
        self.action_space = spaces.Discrete(most + 1)  # type: ignore[assignment]

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        super().reset(seed=seed)
        self.simulation = self.case.start(self.np_random)
        self._error = self.simulation.initial_error
        return self._observe(), {}

    def step(self, action: int) -> tuple[Observation, float, bool, bool, dict[str, Any]]:
        simulation = self.simulation
        if simulation.step == self.case.length:
            raise gymnasium.error.ResetNeeded("the episode is over: call reset()")
        before = simulation.cells
        refines = 0 < action <= len(before.depth) and simulation.refinable[action - 1]
        without = simulation.evolve(before) if refines and self.reward == "surrogate" else None
        if refines:
            simulation.refine(np.array([action - 1]))
        simulation.advance()

        reward = 0.0
        if self.reward == "exact":
            previous, self._error = self._error, simulation.error()
            reward = (previous - self._error) / simulation.initial_error
        elif without is not None:
            reward = float(np.sqrt(without.squared_distances(simulation.cells).sum()))
        return self._observe(), reward, simulation.step == self.case.length, False, {}

    def _observe(self) -> Observation:
        depths = self.simulation.cells.depth
        windows, *tables = observe_windows(self.simulation.snapshot, depths, self.graph)
        observation = {
            "windows": windows,
            "refinable": self.simulation.refinable[:, None].astype(np.int8),
        }
        if self.graph:
            for name, table, fill in zip(
                ("neighbours", "depth_difference"), tables, (-1, 0), strict=True
            ):
                observation[name] = np.full((len(depths), self._slots), fill)
                observation[name][:, : table.shape[1]] = table
        return observation
