"""Scenes of 10 m pixels in UTM, and shapes that are given in their pixel coordinates."""

import json

import numpy as np
import rasterio
import shapely
from rasterio.warp import transform

UTM, EAST, NORTH = 32652, 300_000, 4_100_000


def on_ground(shape, epsg):
    def move(points):
        east, north = EAST + 10 * points[:, 0], NORTH - 10 * points[:, 1]
        return np.transpose(transform(f"EPSG:{UTM}", f"EPSG:{epsg}", east, north))

    return shapely.transform(shape, move)


def write_geojson(path, drawn, epsg=4326, column="class", encoding="utf-8"):
    """`drawn` has a shape and its value for each feature. Without `epsg` they are not moved."""
    features = [
        {
            "type": "Feature",
            "properties": {column: value},
            "geometry": (on_ground(shape, epsg) if epsg else shape).__geo_interface__,
        }
        for shape, value in drawn
    ]
    record = {"type": "FeatureCollection", "features": features}
    if epsg not in (None, 4326):
        record["crs"] = {"type": "name", "properties": {"name": f"urn:ogc:def:crs:EPSG::{epsg}"}}
    path.write_text(json.dumps(record, ensure_ascii=False), encoding)
    return path


def write_scene(path, amplitude, first_col=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    place = rasterio.Affine(10, 0, EAST + 10 * first_col, 0, -10, NORTH)
    profile = {"count": 1, "dtype": "float32", "crs": f"EPSG:{UTM}", "transform": place}
    with rasterio.open(path, "w", "GTiff", *amplitude.shape[::-1], **profile) as scene:
        scene.write(amplitude, 1)
        scene.descriptions = ["amplitude"]
    return path
