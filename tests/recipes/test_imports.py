"""A tool loads only the libraries that it needs, and the recipes' modules form no cycle of imports."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
AUDIO = ROOT / "tests/saved_models/synthetic_seven_five.flac"
TRAINING = {"lightning", "hydra", "omegaconf", "matplotlib"}


@pytest.mark.parametrize(
    ("command", "unneeded"),
    [
        (["features", str(AUDIO), "--out", "features"], TRAINING),
        (["align", str(AUDIO.with_name("diagonal")), ".", "--out", "grids"], TRAINING),
        (["info", str(AUDIO)], {*TRAINING, "torch", "numba"}),
        (["score", "said", "said"], {*TRAINING, "torch"}),
        (["train", "--cfg"], {"lightning", "torch"}),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_command_loads_no_library_that_it_has_no_use_for(tmp_path, command, unneeded):
    (tmp_path / "a.flac").write_bytes(AUDIO.read_bytes())
    (tmp_path / "a.txt").write_text("seven five")
    (tmp_path / "said").write_text("a seven five")
    script = f"import sys\nfrom hmmtorch.recipes.cli import main\nassert main({command}) == 0\nprint(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    loaded = set(done.stdout.splitlines()[-1].split())
    assert "hmmtorch" in loaded and not loaded & unneeded


def test_no_module_of_the_recipes_is_part_of_an_import_cycle():
    # grimp looks only under the package's own folder, and recipes/ lies beside it.
    def siblings(path):
        imports = [node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
        ours = [node for node in imports if node.level or node.module.startswith("hmmtorch.recipes")]
        return {node.module.rpartition(".")[2] for node in ours}

    files = {path.stem: path for path in (ROOT / "recipes").glob("*.py")}
    imported = {name: siblings(path) & files.keys() for name, path in files.items()}
    assert "flags" in imported["align"]
    TopologicalSorter(imported).prepare()
