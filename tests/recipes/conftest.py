import pytest

from hmmtorch.recipes.cli import main


@pytest.fixture
def align(tiny_run, tmp_path, capsys):
    """Aligns tmp_path/in into tmp_path/out, and gives the exit status and the lines of complaint."""

    def run(*flags, source=tmp_path / "in", out=tmp_path / "out"):
        capsys.readouterr()
        status = main(["align", str(tiny_run / "model"), str(source), "--out", str(out), *map(str, flags)])
        return status, capsys.readouterr().err.splitlines()

    return run
