"""The manual's Python examples and the notebooks run, and the manual's links lead somewhere."""

import json
import re
import shutil
from pathlib import Path

import matplotlib
import pytest
import torch
from tiny import TINY_DATA

import hmmtorch as ht
from hmmtorch.data.load import DataConfig, load_corpus

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", "docs/api.md", "docs/ops.md", "docs/emissions.md", "docs/extending.md", "docs/front-ends.md"]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def run_in_turn(blocks, name):
    assert blocks, f"{name} has no code"
    namespace = {"__name__": "__main__"}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for number, code in enumerate(blocks, 1):
            exec(compile(code, f"{name}, block {number}", "exec"), namespace)


@pytest.mark.parametrize("page", PAGES)
def test_python_examples_run(page, tiny_run, tmp_path, monkeypatch):
    corpus = load_corpus(DataConfig(**{key: int(value) for key, value in re.findall(r"\.(\w+)=(\d+)", str(TINY_DATA))}))
    shutil.copy(next(u.audio.path for u in corpus.test if len(u.words) == 2), tmp_path / "a.wav")
    shutil.copytree(tiny_run / "model", tmp_path / "runs/demo/model")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("hmmtorch.emissions.kinds._REGISTERED", {})
    monkeypatch.setattr("hmmtorch.emissions.neural._REGISTERED", {})
    run_in_turn(re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.DOTALL | re.MULTILINE), page)


@pytest.mark.filterwarnings("ignore:__array__ implementation:DeprecationWarning")  # matplotlib, given a tensor
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebook_runs_and_plots(path, tmp_path, monkeypatch):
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
    cells = [cell for cell in json.loads(path.read_bytes())["cells"] if cell["cell_type"] == "code"]
    assert not any(cell["outputs"] for cell in cells), "clear the outputs before committing"
    run_in_turn(["".join(cell["source"]) for cell in cells], path.name)
    assert shown and all(shown)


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
