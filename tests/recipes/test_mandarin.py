"""Mandarin sentences, from running text in characters to a character error rate."""

import json

import pytest
from tiny import TINY_SCHEDULE

from hmmtorch.formats.transcript_list import read_transcript_set
from hmmtorch.graphs.vocabulary import ngram_model
from hmmtorch.recipes.cli import main
from hmmtorch.recognizer import Recognizer


def test_running_text_is_counted_as_a_transcript_is_divided(tmp_path, capsys):
    (tmp_path / "text").write_text("我们今天去银行，他们也去。\n你明天也去图书馆吗？\n", encoding="gb18030")
    assert main(["lm", str(tmp_path / "text"), "--encoding", "gb18030", "--out", str(tmp_path / "lm")]) == 0
    assert "divided" in capsys.readouterr().out
    words = ngram_model(tmp_path / "lm").vocabulary
    assert {"银行", "去", "也"} <= set(words) and max(map(len, words)) <= 3


def test_sentences_are_trained_on_as_they_are_and_scored_in_characters(data_root, tmp_path, capsys):
    jiwer, source, root = pytest.importorskip("jiwer"), data_root / "mandarin_sentences", tmp_path / "corpus"
    root.mkdir()
    (root / "clips").symlink_to(source / "clips")
    rows = {}
    for name, count in ("train", 60), ("test", 2):
        header, *lines = (source / f"{name}.tsv").read_text("utf-8").splitlines()
        rows[name] = [line.split("\t") for line in lines[:count]]
        (root / f"{name}.tsv").write_text("\n".join([header, *lines[:count]]), "utf-8")
    (tmp_path / "text").write_text("\n".join([*(row[2] for row in rows["train"]), "熊猫吃竹子"]), "utf-8")
    assert main(["lm", f"{tmp_path}/text", "--order", "1", "--out", f"{tmp_path}/lm.arpa"]) == 0
    corpus = ["data=folder", f"data.root={root}", f"decode.grammar={tmp_path}/lm.arpa", "data.right_context=false"]
    corpus += ["data.validation_share=0", "decode.beam=60"]
    quick = [*TINY_SCHEDULE, "emissions.components=1", "schedule.first_passes=3", "schedule.realignments=1"]
    assert main(["train", *corpus, *quick, f"out={tmp_path}/run"]) == 0

    metrics, heard = (
        json.loads((tmp_path / "run/metrics.json").read_text()),
        read_transcript_set(tmp_path / "run/hyp.txt"),
    )
    said = {path.removesuffix(".opus"): "".join(filter(str.isalnum, text)) for _, path, text in rows["test"]}
    least = 100 * jiwer.cer([said[name] for name in heard], ["".join(words) for words in heard.values()])
    # HResults' costs may give a few more errors than the fewest.
    assert least <= metrics["test_cer"] + 1e-9 and metrics["test_cer_tokens"] == len("".join(said.values()))
    assert metrics["test_ser"] <= metrics["test_tonal_ser"]
    assert f"Test character error rate: {metrics['test_cer']:.2f}%" in capsys.readouterr().out
    # Only the language models have these words.
    recognizer = Recognizer.load(tmp_path / "run")
    assert recognizer.lang.lexicon["熊猫"][0].units == ("x", "iong", "m", "ao")
    (tmp_path / "text").write_text("小狗也爱啃骨头", "utf-8")
    assert main(["lm", f"{tmp_path}/text", "--out", f"{tmp_path}/other.arpa"]) == 0
    assert recognizer.with_grammar(tmp_path / "other.arpa").lang.lexicon["啃"][0].units == ("k", "en")
