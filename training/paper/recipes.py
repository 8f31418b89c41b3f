"""Everything that defines a training run, and the presets: the paper's values, and ours."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

from amr_policy.training.paper.envs import REWARDS
from amr_policy.training.paper.networks import ARCHITECTURES
from amr_policy.training.paper.ppo import PPOSettings
from amr_policy.training.paper.problems import Case, require
from amr_policy.training.paper.reinforce import ReinforceSettings

PRESETS = ("tuned", "paper")
ALGORITHMS = {"reinforce": ReinforceSettings, "ppo": PPOSettings}

# The paper's table for REINFORCE: (problem, architecture) -> layer sizes, learning rate.
_PAPER: dict[tuple[str, str], tuple[dict[str, Any], float]] = {
    ("static", "ipn"): ({"hidden": [128, 64]}, 1e-4),
    ("static", "graphnet"): ({"node": 64}, 1e-4),
    ("static", "hypernet"): ({"context": 128}, 5e-5),
    ("advection", "ipn"): ({"hidden": [256, 256]}, 1e-4),
    ("advection", "graphnet"): ({"node": 256}, 1e-4),
    ("advection", "hypernet"): ({"context": 32}, 1e-4),
}

# Its table for PPO with the IPN: function class -> hidden layers, then the values of _PPO_COLUMNS.
_PPO_COLUMNS = ("discount", "entropy", "gae_lambda", "learning_rate", "clip", "value")
_PAPER_PPO = {
    "bumps": ([128, 128], (0.99, 0.0133, 0.95, 1.18e-3, 0.0113, 0.1)),
    "circles": ([256, 128], (0.99, 0.0689, 0.9, 4.8e-3, 0.195, 0.5)),
    "single": ([256, 128], (0.1, 8.84e-3, 0.85, 1.59e-3, 0.128, 0.5)),
    "random": ([128, 256], (0.5, 1.17e-3, 0.85, 2.11e-4, 0.169, 0.1)),
}

# Ours, chosen on validation episodes.
_TUNED_SIZES: dict[str, dict[str, Any]] = {
    "ipn": {"hidden": [128, 64]},
    "graphnet": {"node": 64},
    "hypernet": {"context": 16},
}
_TUNED: dict[str, dict[str, Any]] = {
    "static": {"learning_rate": 1e-3, "discount": 0.0, "entropy": 0.02},
    "advection": {"learning_rate": 1e-3, "discount": 0.99, "entropy": 0.02},
    "burgers": {"learning_rate": 1e-3, "discount": 0.5, "entropy": 0.02},
}


@dataclass(frozen=True)
class Recipe:
    case: Case
    reward: str
    network: dict[str, Any]  # for `build_network`
    settings: ReinforceSettings | PPOSettings

    def describe(self) -> dict[str, Any]:
        """As one flat dict of plain values."""
        algorithm = "ppo" if isinstance(self.settings, PPOSettings) else "reinforce"
        chosen = {"reward": self.reward, "algorithm": algorithm}
        return {**asdict(self.case), **chosen, **self.network, **asdict(self.settings)}

    def changed(self, changes: Mapping[str, Any]) -> "Recipe":
        """With other settings or layer sizes. Values may be text, as in {"hidden": "256,64"}."""
        sizes = {name: size for name, size in self.network.items() if name != "arch"}
        settings = asdict(self.settings)
        for name, value in changes.items():
            require("setting", name, (*settings, *sizes))
            section = settings if name in settings else sizes
            section[name] = _like(section[name], value, name)
        for name, size in sizes.items():
            if not all(1 <= n <= 2048 for n in (size if isinstance(size, list) else [size])):
                raise ValueError(f"{name} must be between 1 and 2048, got {size}")
        network = {**self.network, **sizes}
        return replace(self, network=network, settings=replace(self.settings, **settings))

    @property
    def paper_episodes(self) -> int:
        burgers = 4000 if self.case.function == "random" else 2000
        return {"static": 20_000, "advection": 10_000}.get(self.case.problem, burgers)


def make_recipe(
    problem: str,
    arch: str = "ipn",
    *,
    function: str | None = None,
    basis: str = "bernstein",
    algorithm: str | None = None,
    reward: str | None = None,
    preset: str = "tuned",
) -> Recipe:
    """What is not given follows the paper: PPO for Burgers, with the surrogate on random starts."""
    if problem == "burgers":
        function = function or "single"
    case = Case(problem, function, basis)
    algorithm = algorithm or ("ppo" if problem == "burgers" else "reinforce")
    reward = reward or ("surrogate" if function == "random" else "exact")
    require("architecture", arch, tuple(ARCHITECTURES))
    require("algorithm", algorithm, tuple(ALGORITHMS))
    require("reward", reward, REWARDS)
    require("preset", preset, PRESETS)

    values: dict[str, Any]
    if preset == "tuned":
        sizes, values = _TUNED_SIZES[arch], _TUNED[problem]
    elif algorithm == "reinforce" and (problem, arch) in _PAPER:
        sizes, rate = _PAPER[problem, arch]
        values = {"learning_rate": rate, "epsilon_episodes": 500 if problem == "static" else 100}
    elif (algorithm, arch) == ("ppo", "ipn") and problem != "static" and function:
        hidden, row = _PAPER_PPO[function]
        sizes, values = {"hidden": hidden}, dict(zip(_PPO_COLUMNS, row, strict=True))
    else:
        raise ValueError(
            f"the paper gives no hyperparameters for {arch} with {algorithm} on {problem} "
            f"{function or '(classes mixed)'}: use the preset 'tuned'"
        )
    return Recipe(case, reward, {"arch": arch, **sizes}, ALGORITHMS[algorithm](**values))


def _like(model: Any, value: Any, name: str) -> Any:
    """`value` with the type of `model`: a number, or a list of so many integers."""
    try:
        if not isinstance(model, list):
            return type(model)(value)
        parts = value.split(",") if isinstance(value, str) else value
        return [int(part) for part, _ in zip(parts, model, strict=True)]
    except ValueError:
        example = ",".join(map(str, model)) if isinstance(model, list) else model
        raise ValueError(f"{name} needs a value like {example}, got {value!r}") from None
