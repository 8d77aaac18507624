import gzip
import json

import pytest
from damage import damaged
from hypothesis import given, settings
from hypothesis import strategies as st

from hmmtorch.recipes.info import FORMATS, main
from hmmtorch.report.file_summaries import SUMMARIES

TEXTS = {
    '#!MLF!#\n"*/a.lab"\n0 10 x -1.5\n///\ny\n.\n': {"format": "MLF", "alternatives": 2, "times": True},
    "0 100 sil\n100 200 a\n": {"format": "HTK labels", "words": 2, "scores": False},
    "# features\nHPARM: TARGETKIND = MFCC_0\nNUMCEPS=12\n": {"format": "HTK config", "NUMCEPS": "12"},
    "a/x.wav b/x.mfc\n'a/y z.wav' b/y.mfc\n": {"format": "HTK script", "files": 4, "lines": 2},
    "a-b+c b\nb\nsil\n": {"format": "HMM list", "logical_hmms": 3, "physical_hmms": 2},
    "GO g ow\nGO(2) g uw\nSTOP s t aa p\n": {"format": "dictionary", "words": 2, "pronunciations": 3, "units": 7},
    "u1 go on\nu2 go\n": {"format": "transcripts", "utterances": 2, "words": 3},
    "go on (a)\nstop (b)\n": {"format": "transcripts", "vocabulary": 3},
    "r 1 0.0 0.5 go\nr 1 0.5 0.5 on\n": {"format": "CTM", "utterances": 1, "words": 2},
    "path,text\na.wav,go on\n": {"format": "list of recordings", "words": 2},
    "turn left\nturn right\nstop\n": {"format": "word list", "vocabulary": 4},
    "$a = x | y;\n( $a z )\n": {"format": "HParse", "vocabulary": 3, "weighted": False},
    "public <a> = /1/ x | /2/ y;\n": {"format": "JSGF", "weighted": True},
    "\\data\\\nngram 1=1\n\\1-grams:\n0 a\n\\end\\\n": {"format": "ARPA", "ngrams": [1]},
    'QS "L" {m-*}\na[2]\n{\n0 L "s1" "s2"\n}\n': {"format": "HTK trees", "tied_states": 2},
    "unit a\nin: 1=1\n1: 1=0.5 out=0.5\n": {"format": "topologies", "states": 1, "arcs": 3},
    'RO 100 stats\nQS "L" {m-*}\n': {"format": "HTK questions", "questions": 1},
}


@pytest.fixture
def info(capsys):
    def described(*arguments):
        capsys.readouterr()
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return described


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("text", TEXTS, ids=lambda text: TEXTS[text]["format"])
def test_the_content_decides_the_format(info, tmp_path, text, encoding):
    (tmp_path / "file").write_text(text, encoding=encoding)
    assert info(tmp_path / "file").items() >= TEXTS[text].items()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("htk/audio/7_jackson_0.wav", {"sample_rate": 8000, "channels": 1}),
        ("htk/decode/feat/an409-fcaw-b.htk", {"frames": 78, "dimension": 39, "frame_shift": 0.01}),
        ("htk/features/7_jackson_0.MFCC_0_D_A_Z_C_K.htk", {"compressed": True, "checksum": True}),
        ("htk/reestimate/in.mmf", {"hmms": 35, "states": 102, "covariance": "diagonal"}),
        ("htk/tied/tiny_binary.mmf", {"format": "HTK models", "dimension": 39}),
        ("htk/decode/hmmlist", {"physical_hmms": 35}),
        ("htk/tied/tiedlist", {"logical_hmms": 310}),
        ("htk/tied/dict", {"format": "dictionary", "words": 103}),
        ("htk/decode/bigram.arpa", {"ngrams": [103, 1256]}),
        ("htk/decode/loop.slf", {"format": "SLF", "vocabulary": 103}),
        ("htk/decode/test.scp", {"files": 10}),
        ("an4/etc/an4_test.transcription", {"utterances": 130, "words": 773}),
        ("formats/praatio/mary.TextGrid", {"interval_tiers": ["phone", "word"]}),
        ("mandarin/test", {"format": "Kaldi data folder", "utterances": 400}),
        ("htk/audio", {"recordings": 2, "sample_rates": [8000, 16000]}),
    ],
)
def test_files_that_other_tools_wrote(info, data_root, name, expected):
    assert info(data_root / name).items() >= expected.items()


def test_a_model_is_described_from_its_run_its_folder_or_its_description(info, tiny_run):
    metrics = json.loads((tiny_run / "metrics.json").read_text())
    for path in tiny_run, tiny_run / "model", tiny_run / "model/model.json":
        facts = info(path)
        assert (facts["kind"], facts["states"]) == ("hmm", metrics["tied_states"])
        assert facts["parameters"] == metrics["parameters"]


def test_the_format_can_be_named(info, tmp_path):
    (tmp_path / "list").write_text("a\nb\n")
    assert info(tmp_path / "list")["format"] == "word list"
    assert info(tmp_path / "list", "--as", "hmm-list")["logical_hmms"] == 2
    assert set(FORMATS) == {*SUMMARIES, "audio", "model"}


def test_a_bad_file_does_not_stop_the_rest_and_text_stays_text(tmp_path, capsys):
    (tmp_path / "bad").write_bytes(bytes(100))
    (tmp_path / "good").write_bytes(gzip.compress(b"\x1b[2Jword\n"))
    assert main([str(tmp_path / name) for name in ("bad", "missing", "good")]) == 1
    printed = capsys.readouterr()
    assert "bad: is binary data" in printed.err and "missing: is no file" in printed.err
    assert "examples: \\x1b[2Jword" in printed.out


@settings(max_examples=100)
@given(st.sampled_from(list(TEXTS)).flatmap(damaged).map(str.encode) | st.binary(max_size=40))
def test_any_file_is_described_or_refused(tmp_path, capsys, content):
    (tmp_path / "file").write_bytes(content)
    status = main([str(tmp_path / "file")])
    printed = capsys.readouterr()
    assert (printed.err if status else printed.out).count(str(tmp_path / "file")) >= 1
