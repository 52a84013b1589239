"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import NAMES, ROOT, surface, write_csv

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
# Later pages use the files that earlier ones make.
GUIDES = [
    "README.md",
    "docs/data.md",
    "docs/big-data.md",
    "docs/python.md",
    "docs/design.md",
    "docs/cluster.md",
]
# To keep this quick, fits are cut short and nothing is queued.
EXTRA = {"fit": ["--trainer.max_steps=20"], "submit": ["--dry_run"]}


def test_examples_run(prospar):
    write_csv("train.csv", surface(400, 0))
    write_csv("test.csv", surface(400, 1))
    pd.DataFrame(surface(5, 2)[:, :2], columns=NAMES[:2]).assign(id=list("abcde")).to_csv(
        "new.csv", index=False
    )
    Path("configs").symlink_to(ROOT / "configs")
    ran = 0
    for guide in GUIDES:
        names = {}
        for language, code in re.findall(r"```(sh|python)\n(.*?)```", (ROOT / guide).read_text(), re.DOTALL):
            if language == "python":
                exec(code, names)
                ran += 1
                continue
            for words in (shlex.split(line, comments=True) for line in code.replace("\\\n", "").splitlines()):
                if words[:1] == ["prospar"] and words[1] != "selftest" and "--trainer.devices" not in words:
                    prospar(*words[1:], *EXTRA.get(words[1], []))
                    ran += 1
    assert ran >= 20
    assert list(pd.read_csv("pred.csv")["id"]) == list("abcde")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
