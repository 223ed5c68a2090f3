import numpy as np
import pytest

import sarforge
from sarforge.data.fingerprint import fingerprint
from sarforge_platform.ingest import IngestOptions, ingest
from sarforge_platform.recipe import load_recipe
from sarforge_platform.train.launch import pretrain
from support.labelled import evaluate, model_of, save, write_chips, write_split_chips
from support.models import CONVNET


@pytest.fixture(scope="module")
def chips(tmp_path_factory):
    return write_split_chips(tmp_path_factory.mktemp("chips"), side=64)


def audit_of(model, chips, **settings):
    return evaluate("knn", model, chips, shots=1, draws=1, controls=[], **settings).result.audit


def test_test_chips_planted_in_pretraining_under_other_names_are_found(tmp_path, chips):
    archive = write_chips(tmp_path / "archive", side=64, seed=7)
    planted = [chips / "test/bright/chip1.npy", chips / "test/striped/chip4.npy"]
    save(archive / "harmless.npy", 250 * np.load(planted[0]))
    save(archive / "deep/down/other.npy", np.pad(np.load(planted[1]), 8, mode="reflect"))
    ingest([str(archive)], str(tmp_path / "shards"), IngestOptions(sensor="archive", local=True))
    overrides = ["cluster.workers=0", "train.steps=1", "train.batch=2", "method.network.width=2"]
    pretrain(load_recipe("merlin-cpu", overrides), str(tmp_path / "shards"), str(tmp_path / "run"))
    audit = audit_of(sarforge.load(tmp_path / "run"), chips)
    assert audit.verdict == "test data seen in pretraining"
    assert audit.examples == tuple(map(str, planted)) and audit.test_images == 18


def test_each_verdict_follows_its_rule(chips):
    labelled, test = (
        fingerprint(sarforge.read(chips / s / "dark/chip0.npy")) for s in ("train", "test")
    )
    other = fingerprint(sarforge.SarImage(np.random.default_rng(0).rayleigh(size=(1, 64, 64))))

    def verdict(fingerprints, sensor=None, **info):
        return audit_of(model_of(CONVNET, fingerprints, **info), chips, sensor=sensor).verdict

    assert verdict(other) == verdict(other, "C band") == "cross-sensor"
    assert verdict(labelled) == verdict(other, "X Band") == "in-domain"
    assert verdict(labelled, data_is_known=False) == verdict(b"") == "pretraining data unknown"
    assert verdict(labelled + test, data_is_known=False) == "test data seen in pretraining"
