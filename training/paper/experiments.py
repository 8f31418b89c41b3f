"""The experiments as data: which policies are trained, and on which cases they are tested."""

from dataclasses import dataclass, replace

from amr_policy.training.paper.functions import CLASSES
from amr_policy.training.paper.problems import Case
from amr_policy.training.paper.recipes import Recipe, make_recipe

ARCHITECTURES = {"IPN": "ipn", "Graphnet": "graphnet", "Hypernet": "hypernet"}
SHIPPED = {"static": "ipn-static", "advection": "graphnet-advection", "burgers": "ipn-burgers"}

# The small grid's training episodes, by problem: on mixed or random functions, and on one class.
_EPISODES = {"static": (2000, 1000), "advection": (800, 400), "burgers": (192, 96)}


@dataclass(frozen=True)
class Run:
    """One training run."""

    problem: str
    arch: str
    function: str | None
    algorithm: str | None
    reward: str | None
    preset: str
    seed: int
    episodes: int
    init: "Run | None" = None

    @property
    def name(self) -> str:
        parts = [self.problem, self.function or "mixed", self.arch, self.algorithm, self.reward]
        parts += ["pretrained" if self.init else None, str(self.seed)]
        return "-".join(part for part in parts if part)

    @property
    def recipe(self) -> Recipe:
        recipe = make_recipe(
            self.problem,
            self.arch,
            function=self.function,
            algorithm=self.algorithm,
            reward=self.reward,
            preset=self.preset,
        )
        return recipe.changed(self._inherited)

    @property
    def command(self) -> str:
        options = {name: value for name, value in vars(self).items() if value is not None}
        if self.init:
            options["init"] = f"{self.init.name}/checkpoint.pt"
        words = [f"--{name} {value}" for name, value in options.items()]
        words += [f"--set {name}={value}" for name, value in self._inherited.items()]
        return " ".join(["amr-policy train", *words])

    @property
    def _inherited(self) -> dict[str, str]:
        """Fine-tuning keeps the layers that it starts from, whatever the preset's are."""
        if not self.init:
            return {}
        return {"hidden": ",".join(map(str, self.init.recipe.network["hidden"]))}


@dataclass(frozen=True)
class Comparison:
    """One column of a table. A policy is a run per training seed, or a shipped name."""

    label: str
    case: Case
    episodes: int
    policies: dict[str, list[Run] | str]


@dataclass(frozen=True)
class Grid:
    """How much is run. `full` is the paper's: a policy per class, 4 seeds, all its episodes."""

    full: bool = False
    preset: str | None = None  # what is None follows from `full`
    seeds: int | None = None
    episodes: int | None = None
    test_episodes: int | None = None

    def runs(
        self,
        problem: str,
        arch: str,
        function: str | None,
        *,
        algorithm: str | None = None,
        reward: str | None = None,
        seeds: int = 2,
    ) -> list[Run]:
        preset = self.preset or ("paper" if self.full else "tuned")
        run = Run(problem, arch, function, algorithm, reward, preset, 0, 0)
        small = _EPISODES[problem][function not in (None, "random")]
        episodes = self.episodes or (run.recipe.paper_episodes if self.full else small)
        count = self.seeds or (4 if self.full else seeds)
        return [replace(run, seed=seed, episodes=episodes) for seed in range(count)]

    def architectures(self, problem: str, function: str) -> dict[str, list[Run] | str]:
        """The three networks trained on `problem`, for testing on `function`."""
        trained_on = function if self.full else None
        return {name: self.runs(problem, arch, trained_on) for name, arch in ARCHITECTURES.items()}

    def compare(
        self, label: str, case: Case, policies: dict[str, list[Run] | str], episodes: int = 100
    ) -> Comparison:
        episodes = self.test_episodes or (100 if self.full else episodes)
        return Comparison(label, case, episodes, {**policies, "default": "default"})

    def each_class(self, problem: str, episodes: int, **changes: int) -> list[Comparison]:
        return [
            self.compare(
                f"{problem} {name}",
                replace(Case(problem, name), **changes),  # type: ignore[arg-type]
                self.architectures(problem, name),
                episodes,
            )
            for name in CLASSES[problem]
        ]

    def both_problems(self, episodes: int, **changes: int) -> list[Comparison]:
        static, advection = (
            self.each_class(p, episodes, **changes) for p in ("static", "advection")
        )
        return static + advection


def _in_distribution(grid: Grid) -> list[Comparison]:
    columns = grid.both_problems(100)
    for column in columns:
        column.policies[SHIPPED[column.case.problem]] = SHIPPED[column.case.problem]
    return columns


def _across_classes(grid: Grid) -> list[Comparison]:
    architectures = ARCHITECTURES if grid.full else {"IPN": "ipn"}
    return [
        grid.compare(
            f"{problem} {tested}",
            Case(problem, tested),
            {
                f"{name} on {trained}": grid.runs(problem, arch, trained, seeds=1)
                for name, arch in architectures.items()
                for trained in CLASSES[problem]
            },
        )
        for problem in ("static", "advection")
        for tested in CLASSES[problem]
    ]


def _static_to_advection(grid: Grid) -> list[Comparison]:
    return [
        grid.compare(
            f"advection {name}", Case("advection", name), grid.architectures("static", name)
        )
        for name in CLASSES["advection"]
    ]


def _large_mesh(grid: Grid, cells: int, steps: int, episodes: int) -> list[Comparison]:
    """Features keep their size in elements. The paper trains these policies by PPO."""
    return [
        grid.compare(
            f"advection {name}",
            Case("advection", name, cells=cells, steps=steps, scaled=True),
            {
                "IPN": grid.runs("advection", "ipn", name, algorithm="ppo")
                if grid.full
                else grid.runs("advection", "ipn", None)
            },
            episodes,
        )
        for name in CLASSES["advection"]
    ]


def _burgers(grid: Grid) -> list[Comparison]:
    def runs(function: str, reward: str) -> list[Run]:
        return grid.runs("burgers", "ipn", function, reward=reward, seeds=3)

    single, random = runs("single", "surrogate"), runs("random", "surrogate")
    pairs = zip(single, random, strict=True)
    policies: dict[str, list[Run] | str] = {
        "IPN, single, exact": runs("single", "exact"),
        "IPN, single, surrogate": single,
        "IPN, random, surrogate": random,
        "IPN, pretrained, surrogate": [replace(b, init=a, episodes=a.episodes) for a, b in pairs],
        SHIPPED["burgers"]: SHIPPED["burgers"],
    }
    return [
        grid.compare(f"burgers {name}", Case("burgers", name), policies)
        for name in CLASSES["burgers"]
    ]


EXPERIMENTS = {
    "in-distribution": _in_distribution,
    "static-to-advection": _static_to_advection,
    "burgers": _burgers,
    "across-classes": _across_classes,
    "budget-50": lambda grid: grid.both_problems(50, steps=50),
    "budget-100": lambda grid: grid.both_problems(50, steps=100),
    "mesh-16": lambda grid: grid.both_problems(30, cells=16),
    "mesh-64": lambda grid: _large_mesh(grid, 64, 20, 30),
    "mesh-200": lambda grid: _large_mesh(grid, 200, 10, 10),
    "20-per-step": lambda grid: grid.each_class("advection", 30, cells=16, steps=10, per_step=20),
}
