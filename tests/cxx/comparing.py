"""The driver's replies against the twin's."""

import re
from functools import cache
from tempfile import TemporaryDirectory

import numpy as np
import pytest
import twin

_IN_PARALLEL = "on the serial mesh before partitioning it"


@cache
def expected(script):
    with TemporaryDirectory() as folder:
        return play_in(folder, script)


def play_in(folder, script):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        return list(twin.play(script))


def play_all(driver, scripts, ranks=1, device=None):
    """In one process, since starting takes longer than most scripts."""
    first = [f"device {device}"] if device else []
    lines = [line for script in scripts.values() for line in script]
    replies = iter(driver.play(first + lines, ranks)[len(first) :])
    return {name: [next(replies) for _ in script] for name, script in scripts.items()}


def refusals(replies):
    """For each line that was refused, every rank's message."""
    refused = [by_rank for by_rank in replies if isinstance(by_rank[0]["value"], dict)]
    return [[reply["value"]["refused"] for reply in by_rank] for by_rank in refused]


def assert_alike(script, replies, ordered=True, twins=None):
    """With `ordered` the elements must also be numbered alike."""
    twins = twins or expected(tuple(script))
    for line, by_rank, wanted in zip(script, replies, twins, strict=True):
        assert all(reply["value"] == by_rank[0]["value"] for reply in by_rank), line
        value = by_rank[0]["value"]
        if isinstance(value, dict):
            value = {"refused": re.sub(r"^on rank \d+: ", "", value["refused"])}
        if isinstance(value, list):
            value = list(map(_approximately, value))
        assert value == wanted["value"], line
        said = {reply["warnings"].replace(_IN_PARALLEL, "first") for reply in by_rank}
        assert said - {""} == {wanted["warnings"]} - {""}, line
        rows = [row for reply in by_rank for row in reply["rows"]], wanted["rows"]
        got, want = (np.array(each if ordered else sorted(each, key=_place)) for each in rows)
        assert got.shape == want.shape, line
        if line.startswith(("score", "errors", "estimate")):  # they are rounded to 16 bits
            np.testing.assert_allclose(got, want, 1e-4, 1e-9 * want[:, -1].max(), err_msg=line)
        else:
            np.testing.assert_allclose(got, want, 1e-9, 1e-9, err_msg=line)


def _approximately(entry):
    """An estimated error is in a list of its own, and rounded as the scores are."""
    if isinstance(entry, list):
        return pytest.approx(entry, rel=1e-4)
    return pytest.approx(entry, rel=1e-9) if isinstance(entry, float) else entry


def as_one(replies):
    """Replies by rank in the twin's form, with the rows of one rank after another."""
    return [each[0] | {"rows": [row for one in each for row in one["rows"]]} for each in replies]


def _place(row):
    return [round(x + np.pi * 1e-3, 7) for x in row[:3]]
