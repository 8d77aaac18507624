import contextlib
import re

import numpy as np
import pytest
from damage import damaged
from htk_tools import needs_htk, run_htk
from hypothesis import given, settings
from hypothesis import strategies as st

from hmmtorch.errors import InputError
from hmmtorch.htk.formats.model_set import read_model_list, write_htk_models, write_model_list
from hmmtorch.htk.formats.models import read_htk_models

TRANSITIONS = "<TransP> 3 0 1 0 0 .25 .75 0 0 0"
DIAGONAL = f"""~o <HmmSetId> set <VecSize> 2 <MFCC_0>
~u "mean" <Mean> 2 1 2
~v "spread" <Variance> 2 3 4
~m "gaussian" ~u "mean" <Variance> 2 5 6
~s "state" <NumMixes> 3 <Mixture> 3 0.25 ~m "gaussian" <Mixture> 1 0.75 <Mean> 2 7 8 ~v "spread"
~t "arcs" {TRANSITIONS}
~h "a" <BeginHMM> <NumStates> 3 <State> 2 ~s "state" ~t "arcs" <EndHMM>
~h "\\344\\270\\255" <BeginHMM> <NumStates> 3 <State> 2 ~m "gaussian" ~t "arcs" <EndHMM>
"""
FULL = f"""~o <VecSize> 2 <USER> <FullC> ~i "inverse" <InvCovar> 2 2 0.5 3 ~w "one" <SWeights> 1 1.0
~h "a" <BeginHMM> <NumStates> 3 <State> 2 ~w "one" <Mean> 2 1 2 ~i "inverse" {TRANSITIONS} <EndHMM>
"""
TIED = f"""~o <VecSize> 1 <USER>
~m "m1" <Mean> 1 0 <Variance> 1 1 ~m "m2" <Mean> 1 1 <Variance> 1 1 ~m "m3" <Mean> 1 2 <Variance> 1 1
~h "a" <BeginHMM> <NumStates> 3 <State> 2 <NumMixes> 3 <TMix> m 0.25*2 0.5 {TRANSITIONS} <EndHMM>
"""
BINARY = b"".join(
    [
        b'~o\n:\x06\0\x01<USER>~h "a":\0:\x04\0\x03:\x0f\0\x02:\x14\0\x01@\0\0\0:\x15\0\x01?\0\0\0:\x1b\0\x03',
        np.array([0, 1, 0, 0, 0.5, 0.5, 0, 0, 0], ">f4").tobytes(),
        b":\x02",
    ]
)


def read(folder, content):
    (folder / "in.mmf").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_htk_models(folder / "in.mmf")


def numbers(models):
    rows = [hmm.transitions for hmm in models.hmms.values()] + [state.weights for state in models.states]
    rows += [part for gaussian in models.gaussians for part in (gaussian.mean, gaussian.spread)]
    return np.concatenate([row.ravel() for row in rows])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_macros_tie_parts_at_every_level(tmp_path, encoding):
    write_htk_models(tmp_path / "out.mmf", read(tmp_path, DIAGONAL.replace("\n", "\r\n").encode(encoding)))
    models = read_htk_models(tmp_path / "out.mmf")
    a, other = models.hmms["a"], models.hmms["中"]
    assert a.transitions is other.transitions
    assert a.states[0].weights.tolist() == [0.75, 0.25]
    assert a.states[0].gaussians[1] is other.states[0].gaussians[0]
    assert a.states[0].gaussians[0].spread is models.macros["~v", "spread"]
    assert other.states[0].gaussians[0].mean.tolist() == [1, 2]


def test_full_covariances_tied_mixtures_and_binary_numbers(tmp_path):
    assert read(tmp_path, FULL).gaussians[0].spread.tolist() == [[2, 0.5], [0.5, 3]]
    assert read(tmp_path, TIED).states[0].weights.tolist() == [0.25, 0.25, 0.5]
    assert numbers(read(tmp_path, BINARY))[-2:].tolist() == [2, 0.5]


def test_macros_may_come_from_an_earlier_file_and_an_hmm_takes_its_files_name(tmp_path):
    (tmp_path / "macros").write_text(DIAGONAL.split("~h")[0])
    (tmp_path / "b").write_text('<BeginHMM> <NumStates> 3 <State> 2 ~s "state" ~t "arcs" <EndHMM>')
    assert list(read_htk_models([tmp_path / "macros", tmp_path / "b"]).hmms) == ["b"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<VecSize> 2", "<StreamInfo> 2 1 1", "multiple streams"),
        ("<MFCC_0>", "<DISCRETE>", "discrete models"),
        ("<MFCC_0>", "<MFCC> <GammaD>", "<GAMMAD>"),
        ("<MFCC_0>", '<MFCC> <InputXform> ~j "x"', "input transforms"),
        ("<VecSize> 2", "<VecSize> 999999999", "limits"),
        ("<NumMixes> 3", "<NumMixes> 9999999", "limits"),
        ("2 3 4", "2 3 0", "not positive"),
        ("2 3 4", "2 3", "line 3: expected 2 number"),
        ("0.75", "0.25", "sum to 1"),
        ('2 ~s "state"', '2 ~s "other"', '"other" is not defined'),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, DIAGONAL.replace(old, new, 1))


@settings(max_examples=200)
@given(st.sampled_from([DIAGONAL, FULL, TIED, BINARY]).flatmap(damaged))
def test_a_damaged_file_is_read_or_refused(tmp_path, content):
    with contextlib.suppress(InputError):
        assert np.isfinite([part.mean for part in read(tmp_path, content).gaussians]).all()


def test_binary_and_text_hold_the_same_model(data_root):
    text, binary = (read_htk_models(data_root / f"htk/tied/tiny_{form}.mmf") for form in ("text", "binary"))
    assert list(text.macros) == list(binary.macros)
    np.testing.assert_allclose(numbers(binary), numbers(text), rtol=1e-6)


def test_a_tied_model_is_written_back_as_htk_wrote_it(data_root, tmp_path):
    original = data_root / "htk/tied/tied2.mmf"
    write_htk_models(tmp_path / "out.mmf", read_htk_models(original))
    ours, theirs = (re.split(r"<GCONST> (\S+)", path.read_text()) for path in (tmp_path / "out.mmf", original))
    assert ours[::2] == theirs[::2]
    np.testing.assert_allclose(np.array(ours[1::2], float), np.array(theirs[1::2], float), rtol=1e-5)


@needs_htk
@pytest.mark.parametrize("content", [DIAGONAL.split('~h "\\')[0], FULL], ids=["diagonal", "full"])
def test_htk_reads_what_we_write_and_we_read_what_it_saves(tmp_path, content):
    models = read(tmp_path, content)
    write_htk_models(tmp_path / "ours", models)
    (tmp_path / "list").write_text("a\n")
    (tmp_path / "empty").touch()
    for flags in [], ["-B"]:
        run_htk("HHEd", *flags, "-H", "ours", "-w", "theirs", "empty", "list", cwd=tmp_path)
        np.testing.assert_allclose(numbers(read_htk_models(tmp_path / "theirs")), numbers(models), rtol=1e-6)


@needs_htk
def test_tied_mixtures_from_hhed_read_alike_as_text_and_binary(data_root, tmp_path):
    folder = data_root / "htk/tied"
    (tmp_path / "tie").write_text('JO 8 2.0\nTI "pool" {*.state[2-4].mix}\nHK TIEDHS\n')
    for name, flags in ("text", []), ("binary", ["-B"]):
        run_htk("HHEd", *flags, "-H", folder / "tiny_text.mmf", "-w", name, "tie", folder / "tiny.list", cwd=tmp_path)
    text, binary = read_htk_models(tmp_path / "text"), read_htk_models(tmp_path / "binary")
    assert len(text.gaussians) == 8
    np.testing.assert_allclose(numbers(binary), numbers(text), rtol=1e-6, atol=2e-7)


def test_a_model_list_names_the_physical_hmm_of_each_logical_one(tmp_path):
    names = {"a-b+c": "b", "b": "b", "'x y": "b"}
    write_model_list(tmp_path / "list", names)
    assert read_model_list(tmp_path / "list") == names


@given(damaged('a-b+c b\nb\n"x y" \\344\\270\\255\n'))
def test_a_damaged_list_is_read_or_refused(tmp_path, text):
    (tmp_path / "list").write_text(text)
    with contextlib.suppress(InputError):
        assert read_model_list(tmp_path / "list")
