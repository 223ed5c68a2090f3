import itertools
import shutil

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sarforge.errors import DataError, SarforgeError
from sarforge_eval.datasets.chips import ChipOptions, load_chips
from sarforge_eval.datasets.listing import list_chips
from sarforge_eval.datasets.protocols import split_chips, split_for_validation
from support.labelled import save, write_chips, write_split_chips

TABLE = "path,label,split\na/1.npy,forêt,train\na/2.npy,007,test\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("table")
    for name in ("1", "2"):
        save(root / "a" / name, np.ones((8, 8)))
    return root


def listed(folder, content):
    (folder / "labels.csv").write_bytes(content)
    entries = list_chips(str(folder / "labels.csv"))
    return [(e.uri.removeprefix(str(folder)), e.label, e.split) for e in entries]


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
        TABLE.replace(",", "\t").encode("utf-16"),
        ("sep=;\n" + TABLE.replace(",", ";")).encode(),
        ("My chips,,\n\n" + TABLE + ",,\n").encode(),
        TABLE.replace("/", "\\").replace(",", " , ").replace("ê", "e\u0302").encode(),
        'No.,Split,"File Name",Class\n1,TEST,a/2.npy,="007"\n2,Train,./a/1.npy,"forêt"'.encode(),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(folder, content):
    assert listed(folder, content) == [("/a/1.npy", "forêt", "train"), ("/a/2.npy", "007", "test")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.encode("cp1252"), "line 2 is not valid Unicode"),
        (b"a/1.npy,x\n", "no header line"),
        (b"path,label\na/3.npy,x\n", "line 2: no file a/3.npy"),
        (b"path,label\na/1.npy,\n", "line 2 has no label"),
        (b"path,label\na/1.npy,tank, heavy\n", "line 2 has more cells"),
        (b"path,label\na/1.npy,x\na/1.npy,y\n", "line 3 lists a/1.npy again"),
        (b"path,label,split\na/1.npy,x,tset\n", "Did you mean 'test'"),
        (b"path,label\na/1.npy,Tank\na/2.npy,tank\n", "differ only in case"),
    ],
)
def test_a_bad_table_names_its_fault(folder, content, message):
    with pytest.raises(SarforgeError, match=message):
        listed(folder, content)


@given(
    at=st.integers(0, len(TABLE)), dropped=st.integers(0, 9), junk=st.text(',;"\n\0 x/', max_size=3)
)
def test_an_altered_table_reads_or_is_refused(folder, at, dropped, junk):
    try:
        entries = listed(folder, (TABLE[:at] + junk + TABLE[at + dropped :]).encode())
    except SarforgeError:
        return
    assert all(label and "\n" not in label for _, label, _ in entries)


def test_chips_of_several_sizes_get_one_centre_crop(tmp_path):
    write_chips(tmp_path, classes=["small"], side=80)
    write_chips(tmp_path, classes=["large"], side=96)
    chips = load_chips(ChipOptions(data=str(tmp_path)))
    assert (chips.protocol, chips.crop) == ("pool", 64)
    assert np.array_equal(
        chips.images[0].data[0], np.load(tmp_path / "large/chip0.npy")[16:80, 16:80]
    )
    with pytest.raises(DataError, match="--crop 80 or less"):
        load_chips(ChipOptions(data=str(tmp_path), crop=96))


def test_classes_must_agree_between_splits_but_spelling_may_differ(tmp_path):
    write_split_chips(tmp_path, count=1, classes=["BTR60", "T72"])
    (tmp_path / "test/BTR60").rename(tmp_path / "test/BTR_60")
    assert load_chips(ChipOptions(data=str(tmp_path))).classes == ("BTR60", "T72")
    shutil.copytree(tmp_path / "test/T72", tmp_path / "test/D7")
    with pytest.raises(DataError, match="only the scored one has D7"):
        load_chips(ChipOptions(data=str(tmp_path)))


def test_the_cd_layout_serves_all_three_mstar_protocols(real_data):
    entries = list_chips(str(real_data / "mstar/mixed"))
    pool = split_chips(entries, "auto", int)
    assert (pool.protocol, len(pool.train), len({e.label for e in entries})) == (
        "mstar-mixed",
        8688,
        8,
    )
    for protocol, angles, classes in (("mstar-soc", {15}, 8), ("mstar-depression", {30, 45}, 4)):
        split = split_chips(entries, protocol, int)
        assert {entry.depression_deg for entry in split.train} == {17}
        assert {entry.depression_deg for entry in split.test} == angles
        assert len({entry.label for entry in split.test}) == classes
    validation = split_for_validation(entries, int)
    assert validation.test is None and {e.depression_deg for e in validation.train} == {17}


def test_a_split_by_place_shares_no_pixel(real_data):
    entries = list_chips(str(real_data / "chips/sentinel1_sm"))
    split = split_chips(entries, "auto", lambda: 64)

    def places(part):
        names = [entry.uri.removesuffix(".npy").split("_") for entry in part]
        return [(name[-4], int(name[-2]), int(name[-1])) for name in names]

    assert split.protocol == "by-place" and len(split.train) > 900
    pairs = itertools.product(places(split.train), places(split.test))
    assert not any(a[0] == b[0] and abs(a[1] - b[1]) < 64 > abs(a[2] - b[2]) for a, b in pairs)
    validation = split_for_validation(entries, lambda: 64)
    assert {*validation.train, *(validation.test or ())} <= set(split.train)
