"""The SIMD vectors and the stack arrays that kernels are written with."""

import math

import numpy as np
import pytest

from amr_policy._support import lanes
from amr_policy._support.fingerprint import fingerprint
from amr_policy._support.kernels import inline, lean_kernel, stack
from amr_policy._support.lanes import WIDTH, Lanes, gather, if_positive, scatter


@inline
def formula(x, y):
    total = 1
    total += math.sqrt(x**2 + y * y) / 2
    return total - min(x, y) * max(0.25, y)


@lean_kernel
def evaluate(table, chosen, out):
    rows = stack(np.uint64, WIDTH)
    for lane in range(WIDTH):
        rows[lane] = chosen[lane]
    x, y = gather(table, rows, 1), gather(table, rows, 5)
    scatter(out, rows, 1, if_positive(x, formula(x, y), -7.0))


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_each_lane_computes_what_python_does(kind):
    rng = np.random.default_rng(0)
    table, chosen = rng.normal(size=(30, 2, 3)), rng.permutation(30)[:WIDTH]
    out, expected = np.zeros((2, 30, 2), kind)
    for row in chosen:
        x, y = table[row, 0, 1], table[row, 1, 2]
        expected[row, 1] = formula(x, y) if x > 0 else -7
    assert 0 < (expected == -7).sum() < WIDTH
    evaluate(table, chosen, out)
    np.testing.assert_allclose(out, expected, rtol=10 * np.finfo(kind).eps)


@lean_kernel
def fill(count, out):
    short, long, given = stack(np.int64, 2), stack(np.int64, 40), stack(np.int64, count)
    for k in range(count):
        short[k % 2], long[k % 40], given[k] = 1, 10, 100
    for k in range(count):
        out[k] = short[k % 2] + long[k % 40] + given[k]


def test_stack_arrays_of_different_lengths_do_not_overlap():
    out = np.zeros(500, np.int64)
    fill(len(out), out)
    assert (out == 111).all()


def test_the_width_of_the_vectors_is_part_of_a_fingerprint(monkeypatch):
    usual = fingerprint(Lanes)
    monkeypatch.setattr(lanes, "WIDTH", 2 * WIDTH)
    assert fingerprint(Lanes) != usual
