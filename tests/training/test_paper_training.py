"""Training runs: repeating, resuming, fine-tuning, searching, torchrun and the command line."""

import json
import shlex
import subprocess
import sys
import time
from dataclasses import replace

import pytest
import torch

from amr_policy._programs.cli import main
from amr_policy.training.checkpoint import load_checkpoint
from amr_policy.training.paper.recipes import make_recipe
from amr_policy.training.paper.search import search
from amr_policy.training.paper.train import train


def quick(arch="ipn", **options):
    recipe = make_recipe("static", arch, **options)
    return replace(recipe, case=replace(recipe.case, cells=4, steps=2))


def weights(folder):
    return torch.cat(
        [w.flatten() for w in load_checkpoint(folder / "checkpoint.pt")["weights"].values()]
    )


@pytest.mark.parametrize("algorithm", ["reinforce", "ppo"])
def test_a_resumed_run_equals_an_unbroken_one_and_seeds_matter(algorithm, tmp_path):
    recipe = quick("graphnet", algorithm=algorithm)
    train(tmp_path / "whole", recipe, episodes=16)
    train(tmp_path / "parts", recipe, episodes=8)
    assert train(tmp_path / "parts", recipe, episodes=16)["resumed_from"] == 8
    train(tmp_path / "other", recipe, episodes=16, seed=1)
    assert torch.equal(weights(tmp_path / "whole"), weights(tmp_path / "parts"))
    assert not torch.equal(weights(tmp_path / "whole"), weights(tmp_path / "other"))
    whole, parts = ((tmp_path / name / "curve.csv").read_text() for name in ("whole", "parts"))
    assert whole == parts
    assert [line.split(",")[0] for line in whole.split()] == ["episodes", "8", "16"]


def test_a_kill_leaves_a_whole_checkpoint_that_resumes_exactly(tmp_path):
    script = f"""
from dataclasses import replace
from pathlib import Path
from amr_policy.training.paper.recipes import make_recipe
from amr_policy.training.paper.train import train
recipe = make_recipe("static")
recipe = replace(recipe, case=replace(recipe.case, cells=4, steps=2))
train(Path({str(tmp_path / "killed")!r}), recipe, episodes=10**6, save_every=0)
"""
    path, done = tmp_path / "killed" / "checkpoint.pt", 0
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        try:
            while done < 2:  # every read, however it falls among the writes, must succeed
                assert process.poll() is None
                time.sleep(0.02)
                done = len(load_checkpoint(path)["state"]["curve"]) if path.exists() else 0
        finally:
            process.kill()
    episodes = 8 * len(load_checkpoint(path)["state"]["curve"]) + 8
    assert train(path.parent, quick(), episodes=episodes)["resumed_from"] == episodes - 8
    train(tmp_path / "whole", quick(), episodes=episodes)
    assert torch.equal(weights(path.parent), weights(tmp_path / "whole"))


def test_two_processes_resume_a_run_and_learn_what_one_would(tmp_path):
    train(tmp_path / "two", make_recipe("static"), episodes=8)
    before = weights(tmp_path / "two")
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    job = ["-m", "amr_policy", "train", "--episodes=16", "--json", f"--out={tmp_path / 'two'}"]
    finished = subprocess.run([*launch, *job], capture_output=True, text=True, timeout=600)
    assert finished.returncode == 0, finished.stderr
    summary = json.loads(finished.stdout)
    assert (summary["processes"], summary["resumed_from"], summary["episodes"]) == (2, 8, 16)
    train(tmp_path / "one", make_recipe("static"), episodes=16)
    one = weights(tmp_path / "one")
    assert (weights(tmp_path / "two") - one).norm() < 0.01 * (before - one).norm()


def test_fine_tuning_starts_from_the_given_weights(tmp_path):
    train(tmp_path / "first", quick(), episodes=8, seed=3)
    start = tmp_path / "first" / "checkpoint.pt"
    frozen = quick(algorithm="ppo", reward="surrogate").changed({"learning_rate": 0})
    train(tmp_path / "second", frozen, episodes=8, init=start)
    assert torch.equal(weights(tmp_path / "first"), weights(tmp_path / "second"))
    with pytest.raises(ValueError, match="match it with --arch"):
        train(tmp_path / "third", quick("graphnet"), episodes=8, init=start)


def test_another_runs_folder_is_refused_and_left_alone(tmp_path):
    train(tmp_path, quick(), episodes=8)
    before = (tmp_path / "checkpoint.pt").read_bytes()
    with pytest.raises(ValueError, match="another run, with function=None and not steps"):
        train(tmp_path, quick(function="steps"), episodes=16)
    assert (tmp_path / "checkpoint.pt").read_bytes() == before


def test_the_search_keeps_the_better_half_and_repeats(tmp_path):
    options = {"candidates": 3, "episodes": 8, "validation_episodes": 4, "fixed": {"entropy": 0}}
    result = search(tmp_path, quick(), **options)
    first, second = result["rounds"]
    assert len(set(first.values())) == 3
    assert set(second) == set(first) - {min(first, key=first.get)}
    assert result["winner"] == max(second, key=second.get)
    state = load_checkpoint(result["checkpoint"])["state"]
    assert state["curve"][-1, 0] == 16
    assert result["settings"].items() <= state["identity"].items()
    assert result["settings"]["entropy"] == 0
    assert search(tmp_path, quick(), **options) == result


def test_the_paper_preset_has_the_papers_values():
    static = make_recipe("static", "hypernet", preset="paper").describe()
    expected = {"context": 128, "learning_rate": 5e-5, "epsilon_episodes": 500, "discount": 0.99}
    assert expected.items() <= static.items()
    burgers = make_recipe("burgers", function="random", preset="paper").describe()
    expected = {"algorithm": "ppo", "reward": "surrogate", "hidden": [128, 256], "clip": 0.169}
    assert expected.items() <= burgers.items()


def test_the_recorded_command_repeats_the_run(tmp_path, capsys):
    options = ["--function=steps", "--set=hidden=16,8", "--set=batch=4", "--episodes=4", "--seed=2"]
    assert main(["train", *options, f"--out={tmp_path / 'a'}"]) == 0
    assert "episodes: 4" in capsys.readouterr().out
    saved = load_checkpoint(tmp_path / "a" / "checkpoint.pt")
    assert saved["network"] == {"arch": "ipn", "hidden": [16, 8]}
    assert main([*shlex.split(saved["provenance"]["command"])[1:], f"--out={tmp_path / 'b'}"]) == 0
    assert torch.equal(weights(tmp_path / "a"), weights(tmp_path / "b"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--problem heat", "choose from static, advection, burgers"),
        ("--problem advection --function steps", "choose from bumps, circles"),
        ("--problem mine.py:Heat", "there is no problem file mine.py"),
        ("--problem mine.py:Heat --arch ipn", "needs --arch features"),
        ("--arch features --reward exact", "does not take --reward"),
        ("--arch features --problem static", "trains the paper's networks"),
        ("--set rate=1", "unknown setting 'rate'"),
        ("--set discount", "NAME=VALUE"),
        ("--set discount=2", "between 0 and 1"),
        ("--set learning_rate=nan", "learning_rate must be"),
        ("--set group=1", "group must be between 2"),
        ("--set hidden=64", "a value like 128,64"),
        ("--set hidden=0,64", "between 1 and 2048"),
        ("--preset paper --algorithm ppo", "the paper gives no hyperparameters"),
        ("--search 4", "needs --episodes"),
        ("--init missing.pt", "no checkpoint file missing.pt"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(arguments, message, tmp_path, capsys):
    assert main(["train", *arguments.split(), f"--out={tmp_path / 'run'}"]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "run").exists()
