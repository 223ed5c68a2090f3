"""One ONNX file, from pixels in the sensor's own units to features and maps."""

import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import onnx
import onnxruntime
import torch

from sarforge import storage
from sarforge.data.levels import LevelRequest
from sarforge.errors import ConfigError, ModelError, suggest
from sarforge.models.card import model_card
from sarforge.models.export.graph import EMBEDDING, FEATURES, Graph
from sarforge.models.frozen import FrozenModel

INPUT = "pixels"
OPSET = 18
TOLERANCE = 1e-4
MAX_SIDE = 1024
_MAX_BYTES = 2**31 - 2**24  # of a protobuf message, less room for the graph
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class OnnxExport:
    input: list[int | str]
    outputs: dict[str, list[int | str]]
    difference: float
    """The most by which ONNX Runtime missed torch on speckle, as a share of an output's range."""


def _graph(
    model: FrozenModel,
    size: tuple[int, int] | None,
    channels: int | None,
    outputs: Sequence[str],
    level: LevelRequest,
) -> Graph:
    network = model.network
    size = size or (model.info.patch or 256,) * 2
    channels = network.config.channels if channels is None else channels
    if not all(2 <= side <= MAX_SIDE for side in size):
        raise ConfigError(f"--size: a side is 2 to {MAX_SIDE} pixels. Cut larger images in tiles.")
    if not 1 <= channels <= 64:
        raise ConfigError("--channels: an image has 1 to 64 channels.")
    model.preprocessor.channels.select((), channels, "--channels: the input")
    offered = [EMBEDDING, FEATURES, *network.outputs]
    for name in outputs:
        if name not in offered:
            raise ConfigError(f"--output: this model has no '{name}'. {suggest(name, offered)}")
    if sum(weight.nbytes for weight in network.state_dict().values()) > _MAX_BYTES:
        raise ModelError("The weights exceed the 2 GB of one ONNX file. Use --format timm.")
    wanted = list(dict.fromkeys(outputs or [EMBEDDING, *network.outputs]))
    return Graph(model, (channels, *size), wanted, level).eval()


def _speckle(graph: Graph, count: int) -> torch.Tensor:
    """Oversampled, as an SLC is, so that its spectrum has a centre."""
    shape = (count, graph.channels, graph.rows + 1, graph.cols + 1, 2)
    parts = torch.randn(shape, generator=torch.Generator().manual_seed(count))
    parts = parts[:, :, 1:] + parts[:, :, :-1]
    parts = (parts[:, :, :, 1:] + parts[:, :, :, :-1]) * next(iter(graph.input_layer.levels), 50.0)
    return parts if graph.is_complex else parts.norm(dim=4)


def _convert(graph: Graph) -> onnx.ModelProto:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        program = torch.onnx.export(
            graph,
            (_speckle(graph, 2),),
            input_names=[INPUT],
            output_names=graph.output_names,
            dynamic_shapes=({0: "batch"},),
            opset_version=OPSET,
            verbose=False,
        )
    assert program is not None
    proto = program.model_proto
    for node in proto.graph.node:
        del node.metadata_props[:]  # stack traces, with this machine's paths
    return proto


def _check(graph: Graph, content: bytes) -> OnnxExport:
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    options.intra_op_num_threads = torch.get_num_threads()
    session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
    pixels = _speckle(graph, 1)
    with torch.no_grad():
        expected = [values.numpy() for values in graph(pixels)]
    found = session.run(None, {INPUT: pixels.numpy()})
    differences = [
        np.abs(theirs - ours).max() / max(1, np.abs(ours).max())
        for theirs, ours in zip(found, expected, strict=True)
    ]
    outputs = {n: ["batch", *v.shape[1:]] for n, v in zip(graph.output_names, found, strict=True)}
    return OnnxExport(["batch", *pixels.shape[1:]], outputs, float(np.max(differences)))


def export_onnx(
    model: FrozenModel,
    uri: storage.Uri,
    size: tuple[int, int] | None = None,
    channels: int | None = None,
    outputs: Sequence[str] = (),
    level: LevelRequest = None,
) -> OnnxExport:
    """For batches of any length, of images of one `size`: by default that of training.

    Nothing is written unless ONNX Runtime reproduces the model.
    """
    graph, kind = _graph(model, size, channels, outputs, level), model.network.config.name
    try:
        proto = _convert(graph)
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0]
        raise ModelError(f"This {kind} network has no ONNX form: {cause}") from None
    proto.doc_string = model_card(model.info)
    layout = "I and Q on the last axis" if graph.is_complex else "linear amplitude"
    description = {
        INPUT: f"float32 {layout}, with azimuth down the rows; NaN at nodata",
        "polarisations": " or ".join(
            ",".join(names) for names in model.preprocessor.channels.layouts if all(names)
        ),
        "level": graph.input_layer.description,
        "sarforge_config": model.info.model_dump_json(exclude={"recipe"}),
    }
    onnx.helper.set_model_props(proto, description)
    content = proto.SerializeToString()
    export = _check(graph, content)
    if not export.difference <= TOLERANCE:
        raise ModelError(
            f"ONNX Runtime differs from this {kind} network by {export.difference:.1e}, and "
            f"{TOLERANCE:g} is allowed. Nothing was written. Try a smaller --size."
        )
    storage.write_bytes(uri, content)
    if graph.is_complex:
        logger.warning(
            "The file centres each image's spectrum, but does not deramp: "
            "deramp Sentinel-1 IW and EW bursts and spotlight images first."
        )
    return export
