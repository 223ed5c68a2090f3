"""Variables on a grid by the CF conventions, as SNAP and xarray write NetCDF and Zarr."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sarforge.io import geocoding
from sarforge.io.containers.arrays import Array, array_bands, as_text
from sarforge.io.containers.bands import MAX_DECODED_BYTES, Bands
from sarforge.io.containers.declared import with_attributes
from sarforge.io.containers.source import Source
from sarforge.io.image import Georeference
from sarforge.io.missions import snap
from sarforge.io.options import ReadOptions
from sarforge.io.pixels.layers import Layer, scenes_of_layers
from sarforge.io.polarisation import standard_name
from sarforge.io.scene import Scene

MAX_VARIABLES = 2000
_TIME = re.compile(r"t|time|date", re.IGNORECASE)
_LONGITUDES, _LATITUDES = ("longitude", "lon"), ("latitude", "lat")


class Variable(NamedTuple):
    """An array with named axes, which is loaded only if it is needed."""

    shape: tuple[int, ...]
    dims: tuple[str, ...]
    attrs: Mapping[str, Any]
    load: Callable[[], Array]
    is_in_source: bool = True
    band_names: tuple[str, ...] = ()
    """Along its first axis, where it has three."""

    def text(self, *keys: str) -> str:
        """The first of these attributes that it has, or nothing."""
        return next((as_text(self.attrs[key]) for key in keys if key in self.attrs), "")


@dataclass(frozen=True)
class _Slice:
    """One index of an array's first axis."""

    array: Array
    index: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.array.dtype

    def __getitem__(self, slices: tuple[slice, ...]) -> Any:
        return self.array[slice(self.index, self.index + 1), *slices][0]


def check_count(source: Source, count: int) -> None:
    """Refuse more than `MAX_VARIABLES`."""
    if count > MAX_VARIABLES:
        raise source.error(f"holds more than the limit of {MAX_VARIABLES:,} variables or images.")


def _values(source: Source, variable: Variable) -> np.ndarray:
    source.limit(8 * math.prod(variable.shape), MAX_DECODED_BYTES, "one of its coordinates")
    return np.asarray(variable.load()[(slice(None),) * len(variable.shape)])


def _labels(source: Source, variables: Mapping[str, Variable], of: Variable, dim: str) -> list[str]:
    """The words along an axis: its coordinates, or rioxarray's list of band descriptions."""
    values = _values(source, variables[dim]) if dim in variables else np.zeros(0)
    if values.dtype.kind not in "OSTU":
        values = np.atleast_1d(of.attrs.get("long_name", ()))
    return ["".join(map(as_text, np.ravel(value))) for value in values]


def _planes(source: Source, variables: Mapping[str, Variable], name: str) -> dict[str, Variable]:
    """A variable for each time and each polarisation of one that holds several."""
    planes = {name: variables[name]}
    for dim, size in list(zip(variables[name].dims, variables[name].shape, strict=False))[:-2]:
        check_count(source, size * len(planes))
        labels = [f"time{index}" for index in range(size)]
        if not _TIME.fullmatch(dim):
            words = _labels(source, variables, variables[name], dim)
            labels = [
                n for word in words if not re.search(r"\d", word) for n in standard_name(word)
            ]
            if len(set(labels)) != size:
                is_last = len(next(iter(planes.values())).shape) == 3
                named = tuple(words) if is_last and len(words) == size else ()
                return {label: p._replace(band_names=named) for label, p in planes.items()}
        planes = {
            f"{name}_{label}": plane._replace(
                shape=plane.shape[1:],
                load=partial(lambda of, at: _Slice(of.load(), at), plane, index),
            )
            for name, plane in planes.items()
            for index, label in enumerate(labels)
        }
    return planes


def _bands(source: Source, variable: Variable, place: Georeference | None) -> Bands:
    names = variable.band_names
    bands = array_bands(source, variable.load(), variable.is_in_source, bands_first=bool(names))
    return with_attributes(
        replace(bands, names=names, georeference=place, is_raster=True), variable.attrs
    )


def _georeference(
    source: Source, variables: Mapping[str, Variable], image: Variable
) -> Georeference | None:
    mappings = (image.text("grid_mapping"), "crs", "spatial_ref")
    mapping = next((variables[name] for name in mappings if name in variables), image)
    wkt = mapping.text("crs_wkt", "spatial_ref", "wkt", "epsg_code", "crs")
    axes = [variables[dim] for dim in image.dims[-2:] if dim in variables]
    if [axis.shape for axis in axes] == [(side,) for side in image.shape[-2:]]:
        if not wkt and {dim.lower() for dim in image.dims} & set(_LONGITUDES):
            wkt = str(geocoding.WGS84)
        y, x = (_values(source, axis) for axis in axes)
        if wkt and (place := geocoding.from_centres(x, y, geocoding.wkt_of(wkt))):
            if image.dims[-2].lower() not in (*_LONGITUDES, "x") or not place.transform:
                return place
            a, _, c, _, e, f = place.transform  # x runs down the rows
            return replace(place, transform=(0.0, e, f, a, 0.0, c))
    if matrix := mapping.text("i2m"):
        return snap.map_grid(wkt, [float(term) for term in matrix.split(",")])
    lon, lat = (
        next((variables[n] for n in names if n in variables and len(variables[n].shape) == 2), None)
        for names in (_LONGITUDES, _LATITUDES)
    )
    if lon is None or lat is None:
        return None
    if "subsampling_x" in lon.attrs:
        offset, step = (
            [float(lon.text(f"{key}_{axis}")) for axis in "yx"] for key in ("offset", "subsampling")
        )
        return snap.tie_points(_values(source, lon), _values(source, lat), offset, step)
    if not lon.shape == lat.shape == image.shape[-2:]:
        return None
    rows, cols = np.linspace(0, lon.shape[0] - 1, 11).astype(int), np.arange(lon.shape[1])
    lines = ([grid.load()[row : row + 1, :][0] for row in rows] for grid in (lon, lat))
    return geocoding.from_points(rows[:, None] + 0.5, cols + 0.5, *map(np.array, lines))


def open_grid(
    source: Source,
    format: str,
    variables: Mapping[str, Variable],
    options: ReadOptions,
    place: Georeference | None = None,
    **facts: Any,
) -> list[Scene]:
    """The images among the variables on the largest grid. Smaller grids are tie points."""
    grids = {name: of for name, of in variables.items() if len(of.shape) >= 2 and all(of.shape)}
    if not grids:
        raise source.error("holds no variable with rows and columns.")
    largest = max(grids.values(), key=lambda variable: math.prod(variable.shape[-2:]))
    place = place or _georeference(source, variables, largest)
    layers: dict[str, Layer] = {}
    for name in (name for name in grids if grids[name].shape[-2:] == largest.shape[-2:]):
        for label, plane in _planes(source, variables, name).items():
            layers[label] = Layer(
                plane.text("units", "unit"), partial(_bands, source, plane, place)
            )
        check_count(source, len(layers))
    if options.part in grids and not any(label.startswith(options.part) for label in layers):
        named = grids[options.part]
        layers = {options.part: Layer(named.text("units"), partial(_bands, source, named, None))}
    if metadata := variables.get("metadata"):
        facts = snap.facts_of(lambda key: metadata.text(f"Abstracted_Metadata:{key}"))
    return scenes_of_layers(source, format, layers, options, **facts)
