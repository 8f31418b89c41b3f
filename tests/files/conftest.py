"""Running `amr-policy mark`, and what it printed."""

import importlib
import json

import pytest

from amr_policy._programs.cli import main

# Every run of the command forks, and would import these anew.
for module in (
    "amr_policy._programs.files.picture",
    "amr_policy._programs.files.viewers",
    "scipy.spatial",
):
    importlib.import_module(module)


@pytest.fixture
def warned(capfd):
    """Gives the JSON and the warnings."""

    def run(*arguments):
        status = main(["mark", *map(str, arguments), "--json"])
        out, err = capfd.readouterr()
        assert status == 0, err
        return json.loads(out), err

    return run


@pytest.fixture
def mark(warned):
    def run(*arguments):
        result, err = warned(*arguments)
        assert err == ""
        return result

    return run


@pytest.fixture
def refusal(capfd):
    def run(*arguments):
        assert main(["mark", *map(str, arguments)]) != 0
        out, err = capfd.readouterr()
        assert (out, err.count("\n")) == ("", 1)
        return err

    return run
