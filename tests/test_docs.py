"""The Python in the manual and the notebooks runs, today's and each release's, and the links lead somewhere."""

import json
import re
import shutil
import subprocess
from importlib import import_module
from pathlib import Path
from string import ascii_uppercase

import matplotlib
import pytest
import torch
from ctc_models import tiny_ctc_model

import hmmtorch as ht
from hmmtorch.recipes.cli import main

ROOT = Path(__file__).parents[1]
RELEASES = ["b625fb0"]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def git(*arguments):
    """Nothing where the history is not at hand, as in a shallow clone."""
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, encoding="utf-8").stdout


def code_in(name, text):
    if not name.endswith(".ipynb"):
        return re.findall(r"^```py(?:thon)?\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    assert not any(cell["outputs"] for cell in cells), f"{name}: clear the outputs before committing"
    return ["".join(cell["source"]) for cell in cells]


def examples():
    """Each page's blocks of code. A released page's are run too, unless today's page still begins with them."""
    current = {
        path.relative_to(ROOT).as_posix(): code_in(path.name, path.read_text("utf-8")) for path in PAGES + NOTEBOOKS
    }
    found = dict(current)
    for release in RELEASES:
        for name in re.findall(r".*\.(?:md|ipynb)$", git("ls-tree", "-r", "--name-only", release), re.MULTILINE):
            blocks = code_in(name, git("show", f"{release}:{name}"))
            if blocks != current.get(name, [])[: len(blocks)]:
                found[f"{release}:{name}"] = blocks
    return {name: blocks for name, blocks in found.items() if blocks}


EXAMPLES = examples()


@pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning")  # matplotlib, given a tensor
@pytest.mark.filterwarnings("ignore:::lightning", "ignore::hmmtorch.errors.InputWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (":notebooks/" in name)) for name in EXAMPLES]
)
def test_the_python_runs(name, tiny_run, tiny_corpus, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    from matplotlib import pyplot

    shown = []

    def show():
        shown.append(any(panel.has_data() for panel in pyplot.gcf().axes))
        pyplot.gcf().draw_without_rendering()
        pyplot.close("all")

    monkeypatch.setattr(pyplot, "show", show)
    monkeypatch.setenv("HMMTORCH_QUICK", "1")
    monkeypatch.chdir(tmp_path)
    for registry in "emissions.kinds", "emissions.neural", "verification.evidence":
        monkeypatch.setattr(f"hmmtorch.{registry}._REGISTERED", {})
    # A page may take the demo's model and a recording of digits as given. Its corpus is the demo's, cut small.
    shutil.copytree(tiny_run / "model", tmp_path / "runs/demo/model")
    recordings = [u.audio.path for u in tiny_corpus.test + tiny_corpus.train if len(u.words) == 2]
    for file, recording in zip(("a.wav", "stop1.wav", "stop2.wav"), recordings, strict=False):
        shutil.copy(recording, file)
    if name.endswith(".md"):
        monkeypatch.setitem(import_module("hmmtorch.corpora")._LOADERS, "synthetic", lambda _: tiny_corpus)
    shutil.copytree(ROOT / "tests/saved_models/verified", "runs/demo_verified/model")
    if name.endswith("dtw.md"):
        shutil.copytree(ROOT / "tests/saved_models/templates", "runs/mine/model")

    if name.endswith("networks.md"):
        # A tiny model with random weights, in a folder of that name, stands in for the download.
        tiny_ctc_model(Path("facebook/wav2vec2-base-960h"), tokens=["<pad>", "<unk>", "|", *ascii_uppercase])

    namespace = {"__name__": "__main__", "ht": ht}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for number, code in enumerate(EXAMPLES[name], 1):
            exec(compile(code, f"{name}, block {number}", "exec"), namespace)
    assert all(shown) and (shown or name.endswith(".md"))
    if name.endswith("networks.md"):
        assert len([line for line in EXAMPLES[name][1].splitlines() if line]) <= 30
        said = [" ".join(word.text for word in own.words) for own in namespace["alignments"]]
        heard = ht.Decoder(namespace["lang"], frame_shift=0.03)(namespace["scores"], namespace["lengths"])
        assert sum(own.text == text for own, text in zip(heard, said, strict=True)) >= 0.7 * len(said)
    if "long_jumps" in namespace:
        Path("mine.py").write_text(EXAMPLES[name][-1])
        monkeypatch.syspath_prepend(tmp_path)
        own = "search.generators=[mine.long_jumps] search.objectives=[mine.aic] search.sizes=[2] search.generations=1"
        assert main(["topology", *own.split(), "search.folds=2", "emissions.components=1", "test=false"]) == 0


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in ht.__all__ if not re.search(rf"`(ht\.)?{name}`", page)] == []


def test_links_lead_to_files_and_headings_that_exist():
    broken = []
    for page in ROOT / "README.md", *(ROOT / "docs").glob("*.md"), *NOTEBOOKS:
        for target, heading in re.findall(
            r"\]\(([\w./-]+\.\w+|[\w.-]*/[\w/-]*|(?=#))#?([\w-]*)\)", page.read_text("utf-8")
        ):
            path = page.parent / target if target else page
            if not path.exists() or (heading and heading not in anchors(path)):
                broken.append(f"{page.name}: {target}#{heading}")
    assert broken == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}
