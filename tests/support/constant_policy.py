"""A shipped policy without what it has learned, for showing that a test of quality can fail."""

import numpy as np
import onnx

from amr_policy._policy.file import shipped_policies


def constant_policy(folder, name="default"):
    """The file with all weight matrices zero, so that the network gives its last biases.

    A `features` policy's outputs multiply a hand-made local scale, so this one is still a usable
    indicator: about as good as ZZ.
    """
    model = onnx.load(shipped_policies()[name])
    for tensor in model.graph.initializer:
        values = onnx.numpy_helper.to_array(tensor)
        if values.dtype.kind == "f" and sum(size > 1 for size in values.shape) > 1:
            tensor.CopyFrom(onnx.numpy_helper.from_array(np.zeros_like(values), tensor.name))
    path = folder / f"constant-{name}.onnx"
    onnx.save(model, path)
    return str(path)
