import json
import re

import pytest

from hmmtorch.errors import InputError
from hmmtorch.recipes.score import main


@pytest.fixture
def run(tmp_path, capsys):
    def scored(ref, hyp, *flags):
        (tmp_path / "ref").write_text(ref)
        (tmp_path / "hyp").write_text(hyp)
        assert main([str(tmp_path / "ref"), str(tmp_path / "hyp"), "--json", *flags]) == 0
        printed = capsys.readouterr()
        result = json.loads(printed.out)
        return [result[key] for key in ("hits", "deletions", "substitutions", "insertions")], printed.err

    return scored


def body(text):
    """HResults' lines, less those that name the program, the date and the files."""
    return [line.rstrip() for line in text.splitlines() if not re.match(r"===|  (Date|Ref|Rec) ?:|WER|-+ Sent", line)]


@pytest.mark.parametrize("unit", ["words", "phones"])
@pytest.mark.parametrize(("report", "flags"), [("summary", []), ("per_utt", ["-f"]), ("aligned", ["-t"])])
def test_the_reports_are_hresults(data_root, capsys, unit, report, flags):
    folder = data_root / "htk/score"
    main([str(folder / f"{unit}_ref.mlf"), str(folder / f"{unit}_hyp.mlf"), *flags])
    assert body(capsys.readouterr().out) == body((folder / f"{unit}_{report}.txt").read_text())


@pytest.mark.parametrize("unit", ["words", "phones"])
def test_the_confusion_matrix_is_hresults(data_root, capsys, unit):
    folder = data_root / "htk/score"
    main([str(folder / f"{unit}_ref.mlf"), str(folder / f"{unit}_hyp.mlf"), "-p"])
    assert body(capsys.readouterr().out) == body((folder / f"{unit}_confusion.txt").read_text())


def test_an4s_own_transcription_is_a_reference(data_root, capsys):
    main([str(data_root / "an4/etc/an4_test.transcription"), str(data_root / "htk/score/words_hyp.mlf"), "--json"])
    result = json.loads(capsys.readouterr().out)
    assert (result["words"], result["wer"]) == (773, pytest.approx(100 * (7 + 121 + 46) / 773))


def test_missing_and_extra_ids_are_named(run):
    counts, warnings = run("u1 a b\nu2 c d e\n", "u1 a x y\nu3 z\n")
    assert counts == [1, 3, 1, 1]
    assert "(u2)" in warnings and "(u3)" in warnings
    assert run("u1 a b\nu2 c d e\n", "u1 a b\n", "--skip-missing")[0] == [2, 0, 0, 0]
    with pytest.raises(InputError, match="none of its ids"):
        run("u1 a\n", "v1 a\n")


def test_case_counts_unless_asked_not_to(run):
    counts, warnings = run("u Straße b\n", "u STRASSE b\n")
    assert counts == [1, 0, 1, 0]
    assert "--ignore-case" in warnings
    assert run("u Straße b\n", "u STRASSE b\n", "-c") == ([2, 0, 0, 0], "")


def test_ids_pair_across_folders_and_suffixes_but_never_by_a_guess(run):
    ref = '#!MLF!#\n"*/ann/sa1.lab"\na\n.\n"*/bob/sa1.lab"\nb\n.\n"*/take.2.lab"\nc\n.\n'
    assert run(ref, "/data/bob/sa1.wav b\nann/sa1 a\ntake.2 c\n") == ([3, 0, 0, 0], "")
    assert run(ref, "sa1 a\ntake.2 c\n")[0] == [1, 2, 0, 0]


def test_labels_can_be_mapped_before_scoring(run):
    hyp = '#!MLF!#\n"*/u.rec"\n0 1 sil\n1 2 a+b AB\n2 3 a-c\n.\n'
    assert run("u a b", hyp, "-s", "--ignore", "sil", "-e", "b", "c")[0] == [2, 0, 0, 0]
    assert run("u AB", hyp, "--level", "1")[0] == [1, 0, 0, 0]
    assert run("u 你好 吗", "u 你 好", "--characters")[0] == [2, 1, 0, 0]


def test_mandarin_is_scored_in_characters_or_syllables_however_it_is_divided(run):
    # 他 and 她 are both ta1, and 买 is mai3 where 卖 is mai4. 行 is hang2 only after 银.
    ref, hyp = "u 他在银行，买书。", "u 她 在 银 行 卖 书"
    counts, warning = run(ref, hyp, "--characters")
    assert counts == [4, 2, 2, 0] and "--ignore-punctuation" in warning
    assert run(ref, hyp, "--characters", "--ignore-punctuation") == ([4, 0, 2, 0], "")
    assert run("u 你好。 [cough]", "u 你好", "--characters", "--ignore-punctuation")[0] == [2, 1, 0, 0]
    assert run(ref, hyp, "--syllables")[0] == [6, 0, 0, 0]
    assert run(ref, hyp, "--tonal-syllables")[0] == [5, 0, 1, 0]
    assert run("u 银行 wifi [noise]", "u yin hang wifi", "--syllables")[0] == [3, 1, 0, 0]


def test_a_folder_of_transcripts_is_a_reference(tmp_path, capsys):
    (tmp_path / "ref").mkdir()
    (tmp_path / "ref/u.txt").write_text("a b\n", encoding="utf-16")
    (tmp_path / "ref/v.lab").write_text("0 10 c\n10 20 d\n")
    (tmp_path / "hyp").write_text("u a b\nv c\n")
    main([str(tmp_path / "ref"), str(tmp_path / "hyp")])
    assert "[H=3, D=1, S=0, I=0, N=4]" in capsys.readouterr().out
