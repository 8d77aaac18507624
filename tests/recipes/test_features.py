import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from hcopy import deviation, voice, write_wave
from htk_tools import needs_htk, run_htk

from hmmtorch.features.config import FrontEndConfig
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.htk.formats.parameters import read_htk_parameters
from hmmtorch.recipes.cli import main

CONFIG = "TARGETKIND = MFCC_E_D\nTARGETRATE = 100000\n"


@pytest.fixture(autouse=True)
def recordings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_wave(Path("in/a.wav"), voice())
    write_wave(Path("in/张 三/a.wav"), voice(seed=1) / 4)


def features(line):
    return main(["features", *line.split()])


def test_a_folder_is_mirrored_in_either_format_with_plots():
    expected = FrontEnd(FrontEndConfig(16000, kind="plp", power=True, cepstra=8))(voice()[None])[0][0]
    for options in "", "--format npy":
        assert features(f"in --out out --features plp --set cepstra=8 {options}") == 0
    stored = read_htk_parameters("out/a.htk")
    assert (stored.kind, stored.frame_shift) == ("PLP_0_D_A_Z", 0.01)
    np.testing.assert_array_equal(stored.features, expected)
    np.testing.assert_array_equal(np.load("out/a.npy"), expected)
    assert np.load("out/张 三/a.npy").shape == (58, 27)
    assert features("in/a.wav --out out --plot") == 0
    assert Path("out/a.htk.png").read_bytes().startswith(b"\x89PNG")


@needs_htk
@pytest.mark.parametrize(
    ("source", "lines"),
    [
        ('"in/张 三/a.wav"', "SOURCEFORMAT = WAV\nSAVECOMPRESSED = T"),
        ("part=in/a.wav[1000,7999]", "SOURCEFORMAT = WAV\nSAVEWITHCRC = F\nSILMARGIN = 5"),
        ("a.raw", "SOURCEFORMAT = NOHEAD\nSOURCERATE = 1250\nBYTEORDER = VAX"),
        ("a.big", "SOURCEFORMAT = ALIEN\nHEADERSIZE = 10\nSOURCERATE = 625\nBYTEORDER = NONVAX"),
        ("a.sig", ""),
    ],
)
def test_takes_the_place_of_hcopy(source, lines):
    samples = voice().numpy() * 32768
    Path("a.raw").write_bytes(samples.astype("<i2").tobytes())
    Path("a.big").write_bytes(bytes(10) + samples.astype(">i2").tobytes())
    Path("a.sig").write_bytes(np.array([len(samples), 625, 2 << 16], ">i4").tobytes() + samples.astype(">i2").tobytes())
    Path("config").write_text(f"{CONFIG}{lines}\n")
    Path("pairs").write_text(f"{source} a.mfc\n", encoding="utf-8")
    run_htk("HCopy", "-C", "config", "-S", "pairs")
    header, theirs = Path("a.mfc").read_bytes()[:12], read_htk_parameters("a.mfc")
    Path("a.mfc").unlink()
    assert features("-C config -S pairs") == 0
    assert Path("a.mfc").read_bytes()[:12] == header
    assert deviation(read_htk_parameters("a.mfc").features, theirs.features) < 1e-3


def test_a_list_is_read_from_its_own_folder():
    Path("in/list.scp").write_text("a.wav\nstart=a.wav[0,1999]\n")
    assert features("in/list.scp --out out --format npy --sample-rate 8000") == 0
    assert [len(np.load(f"out/{name}.npy")) for name in ("a", "start")] == [58, 11]


def test_a_folder_can_be_one_speaker():
    shutil.move("in/张 三/a.wav", "in/b.wav")
    assert features("in --out out --format npy --speakers folder --set normalization=speaker") == 0
    loud, soft = (np.load(f"out/{name}.npy")[:, 12].mean() for name in "ab")
    # C0 is sqrt(2 / 26) times the sum of 26 log magnitudes.
    assert (loud, soft) == pytest.approx(np.array([0.5, -0.5]) * np.log(4) * np.sqrt(52), abs=0.1)


def test_a_trained_model_lends_its_front_end(tiny_run):
    assert features(f"in/a.wav --out out --model {tiny_run}/model") == 0
    assert read_htk_parameters("out/a.htk").features.shape == (58, 39)


def test_bad_files_are_named_and_the_rest_are_done(capsys):
    Path("in/empty.wav").touch()
    write_wave(Path("in/short.wav"), voice()[:100])
    assert features("in --out out") == 1
    printed = capsys.readouterr()
    assert "empty.wav: is empty" in printed.err
    assert "short.wav: is shorter than one frame" in printed.err
    assert "Wrote 2 of 4" in printed.out


def test_never_replaces_what_is_not_features(capsys):
    before = Path("in/a.wav").read_bytes()
    Path("pairs.scp").write_text('"in/张 三/a.wav" in/a.wav\n', encoding="utf-8")
    assert features("pairs.scp") == 1
    assert "left as it is" in capsys.readouterr().err
    assert Path("in/a.wav").read_bytes() == before


@pytest.mark.parametrize(
    ("line", "text", "named"),
    [
        ("in", "", "--out"),
        ("missing -o out", "", "does not exist"),
        ("in -o out --set chanels=20", "", "Did you mean features.channels"),
        ("in -o out --speakers folder", "", "normalization=speaker"),
        ("in -o out -C file", f"{CONFIG}TARGETFORMAT = ESIG", "TARGETFORMAT"),
        ("in -o out -C file", f"{CONFIG}NATURALWRITEORDER = T", "NATURALWRITEORDER"),
        ("in -o out -C file", f"{CONFIG}SOURCEFORMAT = NOHEAD", "SOURCERATE"),
        ("-S file -o out", "in/a.wav + in/a.wav b.htk", "line 1"),
        ("-S file -o out", 'in/a.wav\n"in/张 三/a.wav"', "both be written"),
    ],
)
def test_a_mistake_is_named_once_and_nothing_is_written(capsys, line, text, named):
    Path("file").write_text(text, encoding="utf-8")
    assert features(line) == 1
    assert capsys.readouterr().err.count(named) == 1
    assert not Path("out").exists()


def test_a_folder_of_mixed_sample_rates_gets_a_warning(capsys):
    soundfile.write("in/narrow.wav", voice().numpy() / voice().abs().max().item(), 8000)
    assert features("in --out out") == 0
    assert "8000 and 16000 Hz do not suit one model" in capsys.readouterr().err
    assert features("in --out out --sample-rate 8000") == 0 and not capsys.readouterr().err
