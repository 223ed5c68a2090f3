"""The README's commands, a clone to run them in, and the sizes that make them quick."""

import re
import shlex
import shutil
import subprocess

from support.ray_nodes import REPOSITORY

TINY_TRAINING = ["train={steps: 4, batch: 8}", "method.teacher.patches=32"]
# A later option overrides an earlier one.
_SMALL = {
    "ingest": ["--local"],
    "pretrain": [*TINY_TRAINING, "cluster.workers=0"],
    "predict": ["--local"],
}


def commands():
    """The words of each `sarforge` and `ray` command in a shell block, in order."""
    blocks = re.findall(r"^```sh\n(.*?)^```", (REPOSITORY / "README.md").read_text(), re.M | re.S)
    lines = "".join(blocks).replace("\\\n", "").splitlines()
    parsed = (shlex.split(line, comments=True) for line in lines)
    return [words for words in parsed if words[:1] in (["sarforge"], ["ray"])]


def small(arguments):
    return [*arguments, *_SMALL.get(arguments[0], [])]


def clone(folder):
    """The files that git would check out, as they are in the work tree."""
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    for name in subprocess.check_output(listing, cwd=REPOSITORY, text=True).split("\0"):
        if (REPOSITORY / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(REPOSITORY / name, folder / name)
    return folder


def add_users_data(folder, real_data):
    """Real data, under the names that the README gives to the reader's own."""

    def copy(files, target):
        (folder / target).mkdir(parents=True)
        for file in files:
            shutil.copy(file, folder / target)

    floods = real_data / "labelled/ombria/train"
    copy(sorted((real_data / "unlabelled/sentinel1_vh").iterdir())[:1], "scenes/sentinel1")
    copy(sorted((real_data / "chips/terrasarx/ships").iterdir())[:8], "scenes/terrasarx")
    for kind, source in zip(("images", "masks"), sorted(floods.iterdir()), strict=True):
        copy(sorted(source.iterdir())[:3], f"labelled/{kind}")
