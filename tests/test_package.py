"""The package as a whole: its imports form no cycle, and its public names have their real types."""

import ast
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import pytest

import hmmtorch as ht

ROOT = Path(__file__).parents[1]


def test_no_module_is_part_of_an_import_cycle():
    graph = grimp.build_graph("hmmtorch", cache_dir=None, exclude_type_checking_imports=True)
    assert len(graph.modules) > 100
    TopologicalSorter({name: graph.find_modules_directly_imported_by(name) for name in graph.modules}).prepare()


def test_no_class_name_is_defined_twice():
    homes = defaultdict(list)
    for path in sorted([*ROOT.glob("hmmtorch/**/*.py"), *ROOT.glob("recipes/**/*.py")]):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(path.relative_to(ROOT).as_posix())
    # The released manual shows both of these at their paths.
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {
        "Evidence": ["hmmtorch/topology_search/objectives.py", "hmmtorch/verification/evidence.py"]
    }


@pytest.mark.slow
def test_mypy_knows_each_public_name_in_a_users_script(tmp_path):
    script = tmp_path / "script.py"
    script.write_text("import hmmtorch as ht\nht.Recogniser\n" + "".join(f"reveal_type(ht.{n})\n" for n in ht.__all__))
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(script)]
    lines = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.splitlines()
    revealed = [line.partition("Revealed type is ")[2] for line in lines if "Revealed type" in line]
    assert len(revealed) == len(ht.__all__)
    assert [kind for kind in revealed if not kind.startswith(('"def (', '"Overload('))] == []
    assert [line for line in lines if "error" in line.partition(": ")[2][:6] and "Recogniser" not in line] == []
    assert any("Recogniser" in line for line in lines)
