"""The azimuth phase ramp of a Sentinel-1 TOPS burst, from its swath's annotation.

The symbols are those of ESA's deramping function for products of the Sentinel-1 processor.
"""

from collections.abc import Callable
from datetime import datetime

import numpy as np
from numpy.polynomial.polynomial import polyval

from sarforge.io.containers.markup import Node
from sarforge.io.image import Window

_LIGHT_M_PER_S = 299_792_458.0


def seconds_between(start: str, end: str) -> float:
    """Both times are in ISO 8601."""
    return (datetime.fromisoformat(end) - datetime.fromisoformat(start)).total_seconds()


def _fm_rate_polynomial(record: Node) -> np.ndarray:
    if record.get("azimuthFmRatePolynomial"):
        return record.numbers("azimuthFmRatePolynomial")
    return np.array([record.number(name) for name in ("c0", "c1", "c2")])  # products of 2014-15


def burst_phase(annotation: Node, burst: Node) -> Callable[[Window], np.ndarray]:
    """Phase in radians over a window of the burst, its Doppler centroid included."""
    lines = annotation.integer("swathTiming/linesPerBurst")
    samples = annotation.integer("swathTiming/samplesPerBurst")
    line_s = annotation.number("imageAnnotation/imageInformation/azimuthTimeInterval")
    near_range_s = annotation.number("imageAnnotation/imageInformation/slantRangeTime")
    product = "generalAnnotation/productInformation"
    sampling_hz = annotation.number(f"{product}/rangeSamplingRate")
    start = burst.text("azimuthTime")

    def at_mid_burst(path: str, time: str) -> Node:
        return min(
            annotation.all(path),
            key=lambda record: abs(seconds_between(start, record.text(time)) - lines * line_s / 2),
        )

    orbit = at_mid_burst("generalAnnotation/orbitList/orbit", "time")
    speed = np.linalg.norm([orbit.number(f"velocity/{axis}") for axis in "xyz"])
    steering_rad_per_s = np.radians(annotation.number(f"{product}/azimuthSteeringRate"))
    carrier_hz = annotation.number(f"{product}/radarFrequency")
    k_s = 2 * speed * carrier_hz * steering_rad_per_s / _LIGHT_M_PER_S
    fm_rate = at_mid_burst("generalAnnotation/azimuthFmRateList/azimuthFmRate", "azimuthTime")
    doppler = at_mid_burst("dopplerCentroid/dcEstimateList/dcEstimate", "azimuthTime")

    range_s = near_range_s + np.arange(samples) / sampling_hz
    k_a = polyval(range_s - fm_rate.number("t0"), _fm_rate_polynomial(fm_rate))
    centroid_hz = polyval(range_s - doppler.number("t0"), doppler.numbers("dataDcPolynomial"))
    k_t = k_a * k_s / (k_a - k_s)
    beam_centre_s = -centroid_hz / k_a
    reference_s = beam_centre_s - beam_centre_s[samples // 2]

    def phase(window: Window) -> np.ndarray:
        cols = window.slices[1]
        azimuth_s = (window.row + np.arange(window.rows)[:, None] - lines // 2) * line_s
        eta = azimuth_s - reference_s[cols]
        return np.asarray(np.pi * eta * (k_t[cols] * eta + 2 * centroid_hz[cols]))

    return phase
