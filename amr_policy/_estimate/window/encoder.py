"""The input layer that all `window` policies share, as one kernel.

A policy file holds this layer too, as its output `encoded`. In onnxruntime it takes longer than
the rest of the IPN: six filters fill vectors badly, and each step is a pass through memory. With v
the window's values, a its least-squares plane over the element and s the RMS of v - a,

    encoded = relu(filters * [(v - a) / s, depths] + bias), then five numbers about a and s

as `training.paper.networks.Encoder` defines it. Export compares the two.
"""

import numpy as np

from amr_policy._policy.file import ENCODED
from amr_policy._support.kernels import inline, kernel, larger, stack, summing

FLOOR = 1e-4  # variation in the field below which a window counts as flat
SLOPE, SPREAD = 0.1, 0.003  # typical sizes of a's slopes and of s

_Y, _X = (np.indices((24, 24), np.float32).reshape(2, -1) - 11.5) / 16  # where the samples lie
_INSIDE = (np.maximum(abs(_X), abs(_Y)) < 0.5).astype(np.float32)  # the element's own
_MOMENT = float((_INSIDE * _X**2).sum())


def encode(windows: np.ndarray, filters: np.ndarray) -> np.ndarray:
    """(n, ENCODED) from float32 (2, n, 24, 24). A row of `filters` is 2x5x5 weights and a bias."""
    values, depths = windows.reshape(2, -1, 576)
    encoded = np.empty((len(values), ENCODED), np.float32)
    _encode(values, depths, filters.reshape(-1), encoded)
    return encoded


@summing
def _remove_plane(image: np.ndarray, numbers: np.ndarray) -> float:
    """In place. Fills the five numbers, and returns s."""
    f = np.float32
    mean = along_y = along_x = window = element = f(0)
    middle = image[12 * 24 + 12]  # summing differences from it keeps the digits
    for k in range(4 * 24, 20 * 24):
        own = (image[k] - middle) * _INSIDE[k]
        mean, along_y, along_x = mean + own, along_y + own * _Y[k], along_x + own * _X[k]
    mean, along_y, along_x = middle + mean / f(256), along_y / f(_MOMENT), along_x / f(_MOMENT)
    for k in range(576):
        image[k] = rest = image[k] - mean - along_y * _Y[k] - along_x * _X[k]
        window, element = window + rest * rest, element + rest * rest * _INSIDE[k]
    window, element = window / f(576) + f(FLOOR**2), element / f(256) + f(FLOOR**2)

    numbers[0] = mean
    numbers[1] = 2 * along_y / (abs(along_y) + SLOPE)
    numbers[2] = 2 * along_x / (abs(along_x) + SLOPE)
    numbers[3], numbers[4] = np.log(window / f(SPREAD**2)), np.log(element / f(SPREAD**2))
    return np.sqrt(window)


@inline
def _convolve(
    image: np.ndarray,
    factor: float,
    weights: np.ndarray,
    first: int,
    planes: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add each filter's response at output (r, c) to sums[128 filter + 12 r + c].

    The image is dealt into four 12x12 planes by the parity of row and column. A stride of 2 then
    becomes a stride of 1, and all outputs of a filter are one run of vectors.
    """
    for k in range(288):
        planes[600 + k], planes[888 + k] = image[2 * k] * factor, image[2 * k + 1] * factor
    for row in range(12):
        for plane in range(4):
            source = 600 + (plane & 1) * 288 + row * 24 + (plane >> 1) * 12
            for c in range(12):
                planes[plane * 144 + row * 12 + c] = planes[source + c]
    for i in range(5):
        start = (i & 1) * 288 + (i >> 1) * 12
        for at in range(128):
            for k in range(6):
                total = sums[k * 128 + at]
                for j in range(5):
                    pixel = planes[start + (j & 1) * 144 + (j >> 1) + at]
                    total += weights[k * 51 + first + i * 5 + j] * pixel
                sums[k * 128 + at] = total


@kernel
def _encode(values: np.ndarray, depths: np.ndarray, filters: np.ndarray, out: np.ndarray) -> None:
    f = np.float32
    image, planes, sums = stack(np.float32, 576), stack(np.float32, 1176), stack(np.float32, 768)
    weights, per_depth, numbers = stack(np.float32, 306), stack(np.float32, 6), stack(np.float32, 5)
    for k in range(306):
        weights[k] = filters[k]
    for k in range(6):
        per_depth[k] = filters[k * 51 + 25 : k * 51 + 50].sum()
    for k in range(576, 600):  # read for outputs that are dropped
        planes[k] = 0

    for e in range(len(values)):
        level, others = depths[e, 0], np.int32(0)
        for k in range(576):
            others |= np.int32(depths[e, k] != level)
        for k in range(6):
            base = weights[k * 51 + 50] + (f(0) if others else level * per_depth[k])
            for at in range(128):
                sums[k * 128 + at] = base
        if others:
            for k in range(576):
                image[k] = depths[e, k]
            _convolve(image, f(1), weights, 25, planes, sums)
        for k in range(576):
            image[k] = values[e, k]
        spread = _remove_plane(image, numbers)
        _convolve(image, f(1) / spread, weights, 0, planes, sums)

        for k in range(768):
            sums[k] = larger(sums[k], f(0))
        for row in range(10):
            for c in range(10):
                for k in range(6):
                    out[e, row * 60 + c * 6 + k] = sums[k * 128 + row * 12 + c]
        for k in range(5):
            out[e, 600 + k] = numbers[k]
