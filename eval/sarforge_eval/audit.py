"""The leakage audit: how a model's pretraining data relates to the data it is scored on."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel

from sarforge import storage
from sarforge.data import fingerprint
from sarforge.data.levels import same_sensor
from sarforge.io.image import SarImage
from sarforge.models.frozen import FrozenModel

Verdict = Literal[
    "cross-sensor", "in-domain", "test data seen in pretraining", "pretraining data unknown"
]
_EXAMPLES = 20


class Audit(BaseModel):
    """The verdict, and the counts of images that it rests on."""

    verdict: Verdict
    reason: str
    test_images: int
    test_seen: int = 0
    labelled_seen: int = 0
    uncheckable: int = 0
    """Test images too small, blank or smooth at their centre to be recognised."""
    examples: tuple[str, ...] = ()
    """The first test images that were seen."""


@dataclass(frozen=True, eq=False)
class Evidence:
    """What the audit needs of a data set, for any number of models."""

    labelled: Sequence[bytes]
    test: Sequence[bytes]
    test_names: Sequence[str]
    sensors: frozenset[str]
    """Named by the files' own metadata."""


def gather_evidence(labelled: Sequence[SarImage], test: Sequence[SarImage]) -> Evidence:
    """The fingerprints and sensors of a probe's images, which `audit` looks for."""
    return Evidence(
        [fingerprint.fingerprint(image) for image in labelled],
        [fingerprint.disguises(image) for image in test],
        [storage.redact(image.source) for image in test],
        frozenset(str(name) for image in test if (name := image.metadata.get("sensor"))),
    )


def sensor_names(sensor: str | None, data: str, protocol: str = "") -> list[str]:
    """What the data's sensor may be called: as the user says, or else as its folders are."""
    if sensor:
        return [sensor]
    return [protocol.partition("-")[0]] * protocol.startswith("mstar") + [
        *storage.absolute(data).split("/")[-3:]
    ]


def audit(model: FrozenModel, evidence: Evidence, sensors: Iterable[str] = ()) -> Audit:
    """ "in-domain" means that no test image was seen, but a labelled one or the sensor was."""
    known = b"" if len(model.fingerprints) % fingerprint.LENGTH else model.fingerprints
    seen = fingerprint.recognised(evidence.test, known)
    labelled_seen = int(fingerprint.recognised(evidence.labelled, known).sum())
    uncheckable = sum(not fingerprint.is_telling(prints) for prints in evidence.test)
    trained_on = sorted({name for data in model.info.data for name in data.sensors})
    names = {*sensors, *evidence.sensors}
    shared = [name for name in trained_on if any(same_sensor(name, other) for other in names)]

    verdict: Verdict
    if seen.any():
        verdict = "test data seen in pretraining"
        reason = f"{seen.sum():,} of {len(seen):,} test images were in the pretraining data."
    elif model.info.data and not known:
        verdict = "pretraining data unknown"
        reason = "The checkpoint holds no fingerprints of its data, so a leak cannot be ruled out."
    elif labelled_seen:
        verdict = "in-domain"
        reason = (
            f"{labelled_seen:,} of the {len(evidence.labelled):,} images that labels come from "
            "were in the pretraining data, and no test image was recognised."
        )
    elif shared:
        verdict = "in-domain"
        reason = f"Pretrained on this sensor ({', '.join(shared)}); no test image was recognised."
    else:
        verdict = "cross-sensor"
        reason = (
            "No image was recognised, and no pretraining sensor "
            f"({', '.join(trained_on) or 'there is none'}) has this data's name."
        )
    if not (model.info.data_is_known or seen.any()):
        on_record = f" What is on record is {verdict}: {reason}" if known else ""
        verdict = "pretraining data unknown"
        reason = "Some of the model's training is not on record, so a leak cannot be ruled out."
        reason += on_record
    for teacher in model.info.teachers:
        reason += f" It learned from the teacher {teacher.name}. {teacher.credit or ''}".rstrip()
    if public := model.info.public_weights:
        reason += f" Its weights began as those of the public model {public}."
    if uncheckable and known:
        reason += f" {uncheckable:,} test images are too small or blank to check."
    return Audit(
        verdict=verdict,
        reason=reason,
        test_images=len(seen),
        test_seen=int(seen.sum()),
        labelled_seen=labelled_seen,
        uncheckable=uncheckable,
        examples=tuple(evidence.test_names[i] for i in seen.nonzero()[0][:_EXAMPLES]),
    )
