"""One ONNX file, from pixels in the sensor's own units to features and maps."""

import json
import logging
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import onnx
import onnxruntime
import torch

from sarforge import storage
from sarforge.data.levels import LevelRequest
from sarforge.errors import ConfigError, ModelError, suggest
from sarforge.models.adapted import Adapted, ChipModel
from sarforge.models.card import model_card
from sarforge.models.detector import Detector
from sarforge.models.export.graph import EMBEDDING, FEATURES, Graph
from sarforge.models.frozen import FrozenModel
from sarforge.nets.base import Network
from sarforge.nets.heads.boxes import STRIDE as BOX_STRIDE

INPUT = "pixels"
OPSET = 18
TOLERANCE = 1e-4
MAX_SIDE = 1024
_MAX_BYTES = 2**31 - 2**24  # of a protobuf message, less room for the graph
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class OnnxExport:
    """The shapes of a file that was written, and how closely it follows the model."""

    input: list[int | str]
    outputs: dict[str, list[int | str]]
    difference: float
    """The most by which ONNX Runtime missed torch on speckle, as a share of an output's range.

    It is the mean for a network that is not continuous.
    """


def _usual_channels(model: FrozenModel) -> int:
    """A network that takes any count gets that of its training, or one if it saw several."""
    if not model.network.joins_channels:
        return model.network.config.channels
    counts = set(map(len, model.preprocessor.channels.layouts))
    return counts.pop() if len(counts) == 1 else 1


def _graph(
    model: FrozenModel,
    size: tuple[int, int] | None,
    channels: int | None,
    outputs: Sequence[str],
    level: LevelRequest,
) -> Graph:
    network = model.network
    channels = _usual_channels(model) if channels is None else channels
    if not all(2 <= side <= MAX_SIDE for side in size or ()):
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
    usual = network.outputs if isinstance(network, Adapted) else [EMBEDDING, *network.outputs]
    wanted = list(dict.fromkeys(outputs or usual))
    return Graph(model, (channels, *(size or ())), wanted, level).eval()


def _speckle(graph: Graph, count: int, size: Sequence[int]) -> torch.Tensor:
    """Oversampled, as an SLC is, so that its spectrum has a centre."""
    shape = (count, graph.channels, size[0] + 1, size[1] + 1, 2)
    parts = torch.randn(shape, generator=torch.Generator().manual_seed(count))
    parts = parts[:, :, 1:] + parts[:, :, :-1]
    parts = (parts[:, :, :, 1:] + parts[:, :, :, :-1]) * next(iter(graph.input_layer.levels), 50.0)
    return parts if graph.is_complex else parts.norm(dim=4)


def _convert(graph: Graph) -> onnx.ModelProto:
    for library in ("torch.onnx", "onnxscript", "onnx_ir"):
        logging.getLogger(library).setLevel(logging.ERROR)
    # A size that is no special case: several tiles each way, and a multiple of nothing.
    size = graph.size or (graph.network.tile + 139, 2 * graph.network.tile + 75)
    example = torch.zeros(2, graph.channels, *size, *[2] * graph.is_complex)
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        graph(_speckle(graph, 1, _trial_sizes(graph)[0]))  # what a network sets up on first use
        program = torch.onnx.export(
            graph,
            (example,),
            input_names=[INPUT],
            output_names=graph.output_names,
            dynamic_shapes=({0: "batch"} | ({} if graph.size else {2: "rows", 3: "cols"}),),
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
    differences, shapes = list[float](), []
    for count, size in enumerate(_trial_sizes(graph), 1):
        pixels = _speckle(graph, count, size)
        with torch.no_grad():
            expected = [values.numpy() for values in graph(pixels)]
        try:
            found = session.run(None, {INPUT: pixels.numpy()})
        except Exception as error:  # ONNX Runtime's errors have no common class
            raise ModelError(f"ONNX Runtime fails at {size[0]}×{size[1]}: {error}") from None
        differences += map(partial(_difference, graph.network), found, expected)
        shapes.append([values.shape for values in (pixels, *expected)])
    taken, *given = (_named(*pair) for pair in zip(shapes[0], shapes[-1], strict=True))
    outputs = dict(zip(graph.output_names, given, strict=True))
    for name in outputs if not graph.size else ():
        is_boxes = isinstance(graph.network, Detector) and name in graph.network.outputs
        stride = str(BOX_STRIDE) if is_boxes else name.removeprefix(f"{FEATURES}_")
        if stride not in (name, "1"):
            outputs[name][2:] = [f"⌈{side} / {stride}⌉" for side in ("rows", "cols")]
    return OnnxExport(taken, outputs, float(np.max(differences)))


def _trial_sizes(graph: Graph) -> list[tuple[int, ...]]:
    """One smaller than most windows, and one that an adapted network cuts into tiles."""
    network = graph.network
    is_tiled = isinstance(network, Adapted) and not isinstance(network, ChipModel)
    return (
        [graph.size] if graph.size else [(27, 32), (22 + (network.tile if is_tiled else 128), 77)]
    )


def _difference(network: Network, found: np.ndarray, expected: np.ndarray) -> float:
    if found.shape != expected.shape:
        return np.inf
    errors = np.abs(found - expected) / max(1, np.abs(expected).max())
    return errors.max() if network.is_continuous else errors.mean()


def _named(one: Sequence[int], other: Sequence[int]) -> list[int | str]:
    """A tensor's shape in two trials, with a name for each side that followed the input."""
    sides = zip(one[1:], other[1:], ("", "rows", "cols", ""), strict=False)
    return ["batch", *(side if side == second else name for side, second, name in sides)]


def _checked_file(model: FrozenModel, graph: Graph) -> tuple[bytes, OnnxExport]:
    kind = model.network.config.name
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
        "classes": json.dumps(model.info.classes),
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
    return content, export


def export_onnx(
    model: FrozenModel,
    uri: storage.Uri,
    size: tuple[int, int] | None = None,
    channels: int | None = None,
    outputs: Sequence[str] = (),
    level: LevelRequest = None,
) -> OnnxExport:
    """For batches of any length, of images of any size or of one `size`.

    Nothing is written unless ONNX Runtime reproduces the model, at two sizes if any will do. A
    network whose layers need a fixed size gets that of its training, with a warning.
    """
    graph = _graph(model, size, channels, outputs, level)
    try:
        content, export = _checked_file(model, graph)
    except ModelError as error:
        if size:
            raise
        side = model.info.patch or 256
        content, export = _checked_file(
            model, _graph(model, (side, side), channels, outputs, level)
        )
        logger.warning(
            "This network could not be exported for any size, so the file takes only %d×%d; "
            "--size chooses another. (%s)",
            *(side, side, str(error).partition(" Nothing was written")[0]),
        )
    storage.write_bytes(uri, content)
    if graph.is_complex:
        logger.warning(
            "The file centres each image's spectrum, but does not deramp: "
            "deramp Sentinel-1 IW and EW bursts and spotlight images first."
        )
    return export
