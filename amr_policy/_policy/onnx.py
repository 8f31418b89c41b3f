"""Just enough of the ONNX file format to vet a model, and cut it up, without the onnx package.

The schema names the few fields we look at. Protobuf keeps all others and writes them back.
"""

import struct
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

FLOAT32, INT64 = 1, 7  # TensorProto.DataType

# message -> field -> (number in onnx.proto, type); a leading * marks a repeated field
_SCHEMA = {
    "Model": {
        "graph": (7, "Graph"),
        "opset_import": (8, "*Opset"),
        "metadata_props": (14, "*Entry"),
        "training_info": (20, "*bytes"),
        "functions": (25, "*bytes"),
    },
    "Opset": {"domain": (1, "bytes"), "version": (2, "int64")},
    "Entry": {"key": (1, "bytes"), "value": (2, "bytes")},
    "Graph": {
        "node": (1, "*Node"),
        "initializer": (5, "*Tensor"),
        "input": (11, "*Value"),
        "output": (12, "*Value"),
        "value_info": (13, "*Value"),
        "sparse_initializer": (15, "*bytes"),
    },
    "Node": {
        "input": (1, "*bytes"),
        "output": (2, "*bytes"),
        "op_type": (4, "bytes"),
        "attribute": (5, "*Attribute"),
        "domain": (7, "bytes"),
    },
    "Attribute": {
        "t": (5, "Tensor"),
        "g": (6, "*bytes"),
        "tensors": (10, "*Tensor"),
        "graphs": (11, "*bytes"),
        "sparse_tensor": (22, "*bytes"),
        "sparse_tensors": (23, "*bytes"),
    },
    "Tensor": {
        "dims": (1, "*int64"),
        "data_type": (2, "int64"),
        "name": (8, "bytes"),
        "raw_data": (9, "bytes"),
        "external_data": (13, "*bytes"),
        "data_location": (14, "*int64"),
    },
    "Value": {"name": (1, "bytes"), "type": (2, "Type")},
    "Type": {"tensor_type": (1, "TensorType")},
    "TensorType": {"elem_type": (1, "int64"), "shape": (2, "Shape")},
    "Shape": {"dim": (1, "*Dimension")},
    "Dimension": {"dim_value": (1, "int64")},
}


def _model_class() -> Any:
    kinds = descriptor_pb2.FieldDescriptorProto
    scalars = {"bytes": kinds.TYPE_BYTES, "int64": kinds.TYPE_INT64}
    file = descriptor_pb2.FileDescriptorProto(name="onnx_subset.proto")
    for message_name, fields in _SCHEMA.items():
        message = file.message_type.add(name=message_name)
        for name, (number, declared) in fields.items():
            kind = declared.lstrip("*")
            message.field.add(
                name=name,
                number=number,
                label=kinds.LABEL_OPTIONAL if kind == declared else kinds.LABEL_REPEATED,
                type=scalars.get(kind, kinds.TYPE_MESSAGE),
                type_name=None if kind in scalars else f".{kind}",
            )
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Model"))


Model = _model_class()
Signature = dict[str, tuple[int, tuple[int | None, ...]]]  # name -> data type, shape


def parse(data: bytes) -> Any | None:
    """The model in `data`, or None if the bytes are not a whole ONNX model."""
    try:
        model = Model.FromString(data)
    except DecodeError:
        return None
    return model if model.HasField("graph") and model.opset_import else None


def tensors(model: Any) -> Iterator[Any]:
    """Every constant stored in a model that has no `hazard`."""
    yield from model.graph.initializer
    for node in model.graph.node:
        for attribute in node.attribute:
            yield from attribute.tensors
            if attribute.HasField("t"):
                yield attribute.t


def hazard(model: Any) -> str | None:
    """What, if anything, could make this model read another file or run without end."""
    if model.functions or model.training_info:
        return "functions or training graphs"
    if model.graph.sparse_initializer:
        return "sparse tensors"
    for node in model.graph.node:
        operator = node.op_type.decode(errors="replace")
        if node.domain not in (b"", b"ai.onnx"):
            return f"the non-standard operator {operator!r}"
        if any(attribute.g or attribute.graphs for attribute in node.attribute):
            return f"control flow ({operator!r})"
        if any(attribute.sparse_tensor or attribute.sparse_tensors for attribute in node.attribute):
            return "sparse tensors"
    if any(tensor.external_data or any(tensor.data_location) for tensor in tensors(model)):
        return "external data (weights in another file)"
    return None


def signature(values: Any) -> Signature:
    """Data types and shapes of a graph's inputs or outputs; None stands for a symbolic axis."""
    return {
        value.name.decode(errors="replace"): (
            value.type.tensor_type.elem_type,
            tuple(
                axis.dim_value if axis.HasField("dim_value") else None
                for axis in value.type.tensor_type.shape.dim
            ),
        )
        for value in values
    }


def extract(model: Any, given: Collection[str], wanted: str, **fixed: Sequence[int]) -> bytes:
    """The part of `model` that computes the output `wanted` when the outputs `given` are known.

    The integer inputs that are `fixed` become constants.
    """
    graph = model.graph
    known = {name.encode() for name in given}
    needed = {wanted.encode()}
    nodes = []
    for node in reversed(graph.node):  # ONNX stores nodes in topological order
        if any(name in needed and name not in known for name in node.output):
            nodes.append(node)
            needed.update(node.input)

    part = Model()
    part.CopyFrom(model)
    inputs = [*graph.input, *(value for value in graph.output if value.name in known)]
    inputs = [value for value in inputs if value.name.decode(errors="replace") not in fixed]
    for field, items in {
        "node": nodes[::-1],
        "initializer": [tensor for tensor in graph.initializer if tensor.name in needed],
        "input": [value for value in inputs if value.name in needed],
        "output": [value for value in graph.output if value.name == wanted.encode()],
        "value_info": [value for value in graph.value_info if value.name in needed],
    }.items():
        part.graph.ClearField(field)
        getattr(part.graph, field).extend(items)
    for name, numbers in fixed.items():
        data = struct.pack(f"<{len(numbers)}q", *numbers)
        part.graph.initializer.add(
            name=name.encode(), dims=[len(numbers)], data_type=INT64, raw_data=data
        )
    return part.SerializeToString()
