"""Detections as GeoJSON (RFC 7946)."""

import json
from collections.abc import Sequence

import numpy as np

from sarforge import storage
from sarforge.io.boxes import Boxes
from sarforge.io.geocoding import WGS84, for_warping, wkt_of
from sarforge.io.image import Georeference
from sarforge.io.labels.placing import scene_moves

CORNERS = ("col_min", "row_min", "col_max", "row_max")
_DECIMALS = 8
"""Of a degree, which makes a millimetre."""


def _placed(points: np.ndarray, where: Georeference | None) -> np.ndarray:
    """(boxes, corners, 2) pixel coordinates, as longitude and latitude if the scene has a CRS."""
    from rasterio.warp import transform

    if where is None or not (where.transform or where.gcps):
        return points * [1, -1]  # where QGIS draws an image that has no place
    where = for_warping(where)
    mapped = scene_moves(where)[0](points.reshape(-1, 2))
    if not where.crs:
        return mapped.reshape(points.shape)
    placed = np.transpose(transform(where.crs, wkt_of(WGS84), *mapped.T)).reshape(points.shape)
    # A box that straddles the 180th meridian stays in one piece, on the side of its first corner.
    first = placed[:, :1, 0]
    placed[..., 0] = (first + 180) % 360 - 180 + (placed[..., 0] - first + 180) % 360 - 180
    return placed


def _rings(corners: np.ndarray, where: Georeference | None) -> np.ndarray:
    """(boxes, 5, 2), closed and anticlockwise."""
    rings = _placed(corners[:, [[0, 1], [0, 3], [2, 3], [2, 1], [0, 1]]], where)
    one, other = rings[:, 1] - rings[:, 0], rings[:, 2] - rings[:, 1]
    is_clockwise = one[:, 0] * other[:, 1] < one[:, 1] * other[:, 0]
    return np.where(is_clockwise[:, None, None], rings[:, ::-1], rings).round(_DECIMALS)


def write_boxes(
    uri: storage.Uri, boxes: Boxes, classes: Sequence[str], where: Georeference | None
) -> None:
    """One polygon for each box, with its class, its score and its corners in pixels."""
    corners = boxes.corners.round(2)
    rings = _rings(corners, where).tolist() if len(boxes) else []
    features = (
        {
            "type": "Feature",
            "properties": {
                "class": classes[index],
                "score": round(float(score), 4),
                **dict(zip(CORNERS, box.tolist(), strict=True)),
            },
            "geometry": {"type": "Polygon", "coordinates": [ring]},
        }
        for index, score, box, ring in zip(boxes.classes, boxes.scores, corners, rings, strict=True)
    )
    lines = ",\n".join(json.dumps(feature, ensure_ascii=False) for feature in features)
    storage.write_bytes(
        uri, f'{{"type": "FeatureCollection", "features": [\n{lines}\n]}}\n'.encode()
    )
