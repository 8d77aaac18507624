from contextlib import suppress

import numpy as np
import pytest
from damage import damaged
from hypothesis import given

from hmmtorch.errors import InputError
from hmmtorch.formats.topologies import read_topologies, read_topology_file, write_topologies
from hmmtorch.graphs.topology import ergodic, parallel_paths
from hmmtorch.models.inventory import file_topologies

GOOD = "# two states\nunit AA\nin: 1=0.7 2=0.3\n1: 1=0.6 2=0.4\n2: 2=0.8 out=0.2\n"
MATRIX = [[0, 0.7, 0.3, 0], [0, 0.6, 0.4, 0], [0, 0, 0.8, 0.2], [0, 0, 0, 0]]


def saved(folder, text, encoding="utf-8"):
    (folder / "topologies.txt").write_bytes(text.encode(encoding))
    return str(folder / "topologies.txt")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (GOOD, "utf-8"),
        (GOOD.replace("\n", " \r\n\r\n").upper(), "utf-16"),
        (GOOD.replace("0.", "0,").replace("=", " = ").replace(" ", "\t"), "utf-8-sig"),
        ("unit AA  # a vowel\n2: out=.2, 2=8e-1\n1: 1=0.6, 2=0.4  # first\nin: 1=0.7 2=0.3", "utf-8"),
    ],
)
def test_a_file_reads_alike_however_it_was_typed(tmp_path, text, encoding):
    assert {unit: m.tolist() for unit, m in read_topologies(saved(tmp_path, text, encoding)).items()} == {"AA": MATRIX}


def test_gaussians_are_read_for_the_units_that_have_them(tmp_path):
    file = read_topology_file(saved(tmp_path, GOOD + "Gaussians:\t0,5 1.25  # few\n" + GOOD.replace("AA", "B")))
    write_topologies(tmp_path / "t", *file)
    for _, gaussians in file, read_topology_file(tmp_path / "t"):
        assert {unit: shares.tolist() for unit, shares in gaussians.items()} == {"AA": [0.5, 1.25]}


def test_what_is_written_reads_back(tmp_path):
    matrices = {"aɪ": parallel_paths(11).matrix, "#": ergodic(3).matrix, "in": np.array(MATRIX) ** 9}
    write_topologies(tmp_path / "t", matrices)
    back = read_topologies(tmp_path / "t")
    assert list(back) == list(matrices)
    for unit, matrix in matrices.items():
        np.testing.assert_allclose(back[unit], matrix, rtol=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing\n", "holds no unit"),
        ("in: 1=1\n", "line 1: is neither"),
        (GOOD + "unit AA\n", "line 6.*twice"),
        (GOOD + "2: out=1\n", "line 6.*twice"),
        (GOOD.replace("2=0.4", "3=0.4"), "line 4.*state 3"),
        (GOOD.replace("2=0.4", "2=-0.4"), 'line 4: "2=-0.4"'),
        (GOOD.replace("2=0.4", "1=0.4"), 'line 4: "1=0.4"'),
        (GOOD.replace("\n1:", "\n3:"), 'unit "AA": has no line "1:"'),
        (GOOD.replace("out=0.2", ""), 'unit "AA": no path'),
        (GOOD + "gaussians: 1\n", "line 6: needs 2 numbers"),
        (GOOD + "gaussians: 1 0\n", "line 6: needs 2 numbers above 0"),
        (GOOD + "gaussians: 1 1\n" * 2, "line 7.*twice"),
        (GOOD.replace("AA", "ZH"), "names none of the model's units"),
        ("unit AA\n" + "".join(f"{n}: out=1\n" for n in range(600)), "limit of 512"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        file_topologies(saved(tmp_path, text), ["AA"])


def test_a_name_in_another_case_serves_unless_it_is_a_unit_of_its_own(tmp_path):
    path = saved(tmp_path, GOOD)
    assert list(file_topologies(path, ["aa", "b"])[0]) == ["aa"]
    assert list(file_topologies(path, ["aa", "AA"])[0]) == ["AA"]


@given(damaged(GOOD))
def test_a_damaged_file_gives_a_topology_or_an_input_error(tmp_path, text):
    with suppress(InputError):
        assert file_topologies(saved(tmp_path, text), ["AA"])[0]["AA"].matrix[:-1].sum(1) == pytest.approx(1)
