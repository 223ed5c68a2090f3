"""Scores, mosaics, the loss and the CFAR control, against values worked out by hand."""

import numpy as np
import pytest
import torch
from PIL import Image

from sarforge.core.muon import orthogonalised
from sarforge.io.boxes import Boxes
from sarforge.io.image import SarImage
from sarforge.losses.boxes import detection_loss
from sarforge.nets.heads.boxes import cell_centres
from sarforge_eval.detect.cfar import tuned_cfar
from sarforge_eval.detect.data import BoxOptions, Sample, load_boxes
from sarforge_eval.detect.mosaic import Mosaics
from sarforge_eval.detect.scoring import match
from support.boxes import sea, write, write_picture, write_seas, yolo

ONE, TWO, FAR = (0, 0, 10, 10), (20, 0, 30, 10), (50, 50, 60, 60)


def test_average_precision_is_the_area_under_the_curve():
    """A hit, a false alarm and a hit: precision is 1 up to a recall of ½, and then ⅔."""
    matches = match([Boxes.of([ONE, FAR, TWO], scores=[0.9, 0.6, 0.3])], [Boxes.of([ONE, TWO])], 1)
    assert matches.average_precisions()["ap50"] == pytest.approx(100 * (51 + 50 * 2 / 3) / 101)
    assert matches.at(0.5) == {"precision": 0.5, "recall": 0.5, "f1": 0.5}
    assert matches.best_threshold() <= 0.3


def test_difficult_targets_and_crowds_are_neither_missed_nor_false_alarms():
    labels = Boxes.of([ONE, TWO, (40, 40, 90, 90)], difficult=[0, 1, 0], crowd=[0, 0, 1])
    found = Boxes.of([TWO, TWO, FAR, ONE], scores=[0.9, 0.8, 0.7, 0.6])
    for detections in (found, found[3:]):
        assert match([detections], [labels], 1).average_precisions()["ap50"] == pytest.approx(100)
    inside_the_difficult = Boxes.of([(21, 1, 23, 3), ONE], scores=[0.9, 0.6])
    assert match([inside_the_difficult], [labels], 1).at(0)["precision"] == 0.5
    assert match([Boxes.of()], [labels], 1).average_precisions()["ap50"] == 0


def test_a_mosaic_s_boxes_lie_on_its_targets():
    corners, image = [(10, 20, 50, 30), (70, 5, 78, 45)], torch.zeros(1, 60, 90)
    for left, top, right, bottom in corners:
        image[:, top:bottom, left:right] = 1
    mosaics = Mosaics([image], [Boxes.of(corners)], 256, np.random.default_rng(0))
    for _ in range(10):
        pixels, boxes = mosaics.draw()
        outside = pixels[0].clone()
        for left, top, right, bottom in boxes.corners.round().astype(int):
            assert (pixels[0, top + 1 : bottom - 1, left + 1 : right - 1] > 0.2).all()
            outside[max(top - 2, 0) : bottom + 2, max(left - 2, 0) : right + 2] = 0
        assert len(boxes) and not outside.any()


def test_the_loss_is_least_at_the_true_box_and_spares_unsure_cells():
    centres, box = cell_centres(torch.zeros(8, 8)).flatten(1).T, torch.tensor([[9.0, 9, 14, 14]])
    logits, nothing = torch.zeros(64, 1), torch.zeros(0, 4)

    def loss(shift, boxes=box, unsure=nothing):
        corners = (box + shift).expand(64, 4)
        return detection_loss(logits, corners, centres, boxes, torch.zeros(1).long(), unsure)

    assert loss(0) < loss(1) < loss(3)
    assert loss(0, nothing, torch.tensor([[0.0, 0, 32, 32]])) == 0 < loss(0, nothing)


def test_muon_s_step_is_about_as_long_in_every_direction():
    lengths = torch.linalg.svdvals(orthogonalised(torch.eye(9, 4) * torch.tensor([1, 3, 10, 30])))
    assert lengths.min() > 0.65 and lengths.max() < 1.25


def test_cfar_finds_bright_targets_on_an_even_sea():
    corners = [(10, 20, 30, 28), (60, 60, 68, 80)]
    images = [SarImage(sea((96, 96), corners, seed)[None]) for seed in range(2)]
    tuned_on, new = (Sample(image, Boxes.of(corners), image) for image in images)
    assert match([tuned_cfar([tuned_on], 1).detect(new)], [new.boxes], 1).at(0)["f1"] == 1


def test_a_tinted_picture_does_not_give_a_grey_set_three_channels(tmp_path):
    for stem in "abc":
        write_picture(tmp_path / f"images/{stem}.jpg")
        write(tmp_path / f"labels/{stem}.txt", yolo([("ship", ONE)]))
    tinted = np.asarray(Image.open(tmp_path / "images/a.jpg"))[..., None] * [1, 0.8, 0.6]
    Image.fromarray(tinted.astype(np.uint8)).save(tmp_path / "images/a.jpg")
    assert [len(s.image.data) for s in load_boxes(BoxOptions(data=str(tmp_path))).train] == [1] * 3


def test_draws_are_nested_and_validation_never_holds_a_test_image(tmp_path):
    write_seas(tmp_path / "train", 6), write_seas(tmp_path / "test", 1)
    boxes = load_boxes(BoxOptions(data=str(tmp_path)), for_validation=True).with_scored()
    assert len(boxes.train) == 4 and all("/train/" in s.image.source for s in boxes.scored)
    assert not set(boxes.train) & set(boxes.scored)
    assert boxes.drawn(2, 0, 1) == boxes.drawn(4, 0, 1)[:2] != boxes.drawn(2, 0, 0)
