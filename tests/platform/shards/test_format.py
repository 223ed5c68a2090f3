import json
import shutil
import zlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sarforge.data.fingerprint import LENGTH
from sarforge.data.shards.manifest import read_manifest
from sarforge.data.shards.sample import Sample, decode, encode
from sarforge.data.shards.tar import (
    BadShardError,
    read_first,
    read_members,
    read_shard,
    write_shard,
)
from sarforge.errors import DataError
from sarforge_platform.ingest import IngestOptions, ingest
from support.scenes import samples_of, save, speckle

VERSION_1 = Path(__file__).parents[2] / "formats" / "shards-v1"
RAMP = np.arange(1, 1025, dtype=np.float32).reshape(32, 32)


@given(st.integers(-30, 30), st.integers(1, 4), st.booleans())
def test_pixels_keep_eleven_bits_whatever_the_gain(decade, channels, is_complex):
    pixels = speckle(32, channels=channels) * np.float32(10.0**decade)
    pixels[0, 0, 0] *= 1e4
    pixels = pixels if is_complex else abs(pixels)
    decoded = decode("a", encode(Sample("a", "s", "scene", 0, 0, pixels))).pixels
    assert decoded.dtype == pixels.dtype
    np.testing.assert_allclose(decoded, pixels, rtol=2**-11)


def test_the_webdataset_package_reads_our_shards_unaided(tmp_path):
    import webdataset

    pixels, mask = speckle(64, 128) * 300, np.arange(64 * 128).reshape(64, 128) % 3
    save(tmp_path / "images" / "a.b.npy", pixels)
    save(tmp_path / "masks" / "a.b.npy", mask)
    options = IngestOptions(tile=64, masks=tmp_path / "masks", condition=False, local=True)
    ingest(tmp_path / "images", tmp_path / "set", options)
    manifest = json.loads((tmp_path / "set" / "manifest.json").read_text())
    urls = [str(tmp_path / "set" / shard["path"]) for shard in manifest["shards"]]
    samples = list(webdataset.WebDataset(urls, shardshuffle=False).decode())
    assert sorted(sample["json"]["col"] for sample in samples) == [0, 64]
    for sample in samples:
        iq = sample["iq.npy"].astype(np.float32) * sample["json"]["scale"]
        cols = slice(sample["json"]["col"], sample["json"]["col"] + 64)
        np.testing.assert_allclose(iq[:, 0] + 1j * iq[:, 1], pixels[:, :, cols], rtol=1e-3)
        np.testing.assert_array_equal(sample["mask.npy"], mask[:, cols])


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda path: path.unlink(), "missing"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b"scene", b"Scene")), "altered"),
    ],
)
def test_a_damaged_shard_is_named(tmp_path, damage, cause):
    shard = write_shard(tmp_path, "0.tar", [Sample("a", "s", "scene", 0, 0, speckle(32))])
    damage(tmp_path / "0.tar")
    with pytest.raises(BadShardError, match=f"0.tar: {cause}"):
        read_shard(tmp_path, shard)
    for listed in (shard, shard.model_copy(update={"crc32": None})):
        with pytest.raises(BadShardError, match=f"0.tar: {cause}"):
            read_members(tmp_path, listed, quick=True)


def test_only_a_quick_read_is_content_with_the_crc(tmp_path):
    shard = write_shard(tmp_path, "0.tar", [Sample("a", "s", "scene", 0, 0, speckle(32))])
    assert shard.crc32 == zlib.crc32((tmp_path / "0.tar").read_bytes())
    other_sha = shard.model_copy(update={"sha256": "0" * 64})
    assert read_members(tmp_path, other_sha, quick=True) == read_members(tmp_path, shard)
    with pytest.raises(BadShardError, match="altered"):
        read_shard(tmp_path, other_sha)


def test_a_quick_read_of_version_1_gives_the_same_members():
    for shard in read_manifest(VERSION_1).shards:
        assert read_members(VERSION_1, shard, quick=True) == read_members(VERSION_1, shard)


def test_the_first_samples_are_read_without_the_rest(tmp_path):
    samples = [Sample(name, "s", "scene", 0, 0, speckle(64)) for name in "abcd"]
    shard = write_shard(tmp_path, "0.tar", samples)
    (tmp_path / "0.tar").write_bytes((tmp_path / "0.tar").read_bytes()[: shard.bytes * 2 // 3])
    assert [sample.id for sample in read_first(tmp_path, shard, 2)] == ["a", "b"]


def test_version_1_opens_whole():
    """Two ingests of `RAMP`: as amplitude with labels and a nodata corner, then times 1 + 2j."""
    manifest = read_manifest(VERSION_1)
    detected, slc = samples_of(VERSION_1)
    assert manifest.classes == ("low", "high")
    assert manifest.sensors["detected"].class_pixels == (511, 512)
    np.testing.assert_array_equal(detected.valid, RAMP > 1)
    np.testing.assert_array_equal(detected.pixels[0], np.where(RAMP > 1, RAMP, 0))
    np.testing.assert_array_equal(detected.mask, np.where(RAMP > 1, RAMP > 512, 255))
    np.testing.assert_array_equal(detected.height, np.where(RAMP > 1, RAMP / 8, np.nan))
    np.testing.assert_array_equal(slc.pixels[0], RAMP * (1 + 2j))
    assert manifest.sensors["slc"].level == pytest.approx(np.exp(np.log(RAMP).mean()) * 5**0.5)
    for sensor in manifest.sensors.values():
        assert [(VERSION_1 / path).stat().st_size for path in sensor.fingerprints] == [LENGTH]


def test_version_1_can_be_added_to(tmp_path):
    root = shutil.copytree(VERSION_1, tmp_path / "set")
    save(tmp_path / "new" / "slc.npy", (RAMP * (1 + 2j)).astype(np.complex64))
    save(tmp_path / "new" / "other.npy", (RAMP * (4 + 8j)).astype(np.complex64))
    summary = ingest(tmp_path / "new", root, IngestOptions(sensor="slc", local=True))
    assert (summary.samples, summary.total_samples) == (1, 3)
    assert summary.sensors["slc"].level == pytest.approx(np.exp(np.log(RAMP).mean()) * 20**0.5)


def test_a_later_version_asks_for_an_upgrade(tmp_path):
    (tmp_path / "manifest.json").write_text('{"format_version": 2}')
    with pytest.raises(DataError, match="Upgrade"):
        read_manifest(tmp_path)
