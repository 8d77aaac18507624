import gzip
import json
import os

import pytest
from recordings import write_textgrid_file

from hmmtorch.formats.grammars.arpa import read_arpa
from hmmtorch.graphs.language_model import LanguageModel
from hmmtorch.recipes.cli import main

SAID = ["turn the light on", "open the door", "turn the heat off"]


def lines(form, header=""):
    return header + "".join(form.format(n=n, text=text) + "\n" for n, text in enumerate(SAID, 1))


LAYOUTS = {
    "text": lines("anna-{n:03} {text}"),
    "19-198.trans.txt": lines("19-198-000{n} {text}"),
    "numbered.txt": lines("{n}\t{text}"),
    "interview.txt": lines("Speaker {n}: {text}"),
    "a.trn": lines("<s> {text} {{ @ / um }} </s> (anna_{n})", ";; a comment\n"),
    "txt.done.data": lines('( arctic_a{n} "{text}" )'),
    "metadata.csv": lines("LJ001-{n}|{text}|{text}"),
    "train.tsv": lines("f{n}\t{n}.mp3\t{text}\t2", "client_id\tpath\tsentence\tup_votes\n"),
    "intents.csv": lines("{text},home", "text,intent\n"),
    "a.jsonl": lines('{{"audio_filepath": "{n}.wav", "text": "{text}"}}'),
    "sentences.json": lines('{{"wav": "{n}.wav", "sentence": "{text}"}}'),
    "whisper.json": json.dumps({"segments": [{"start": n, "end": n + 1, "text": s} for n, s in enumerate(SAID)]}),
    "a.stm": lines("call 1 anna {n}.0 {n}.9 <o,f0,female> {text}"),
    "alternatives.stm": lines("call 1 anna {n}.0 {n}.9 {{ {text} / something else }} {{ @ / um }}"),
    "a.ctm": "".join(f"u{n} 1 {t}.0 1.0 {w}\n" for n, s in enumerate(SAID) for t, w in enumerate(s.split())),
    "a.srt": lines("{n}\n00:00:0{n},000 --> 00:00:0{n},900\n{text}\n"),
    "labels.txt": lines("{n}.0\t{n}.9\t{text}"),
    "timed.mlf": "#!MLF!#\n"
    + "".join(f'"*/u{n}.rec"\n' + "".join(f"0 9000 {w}\n" for w in s.split()) + ".\n" for n, s in enumerate(SAID)),
    "a.mlf": "#!MLF!#\n" + "".join(f'"*/u{n}.lab"\n' + s.replace(" ", "\n") + "\n.\n" for n, s in enumerate(SAID)),
}


@pytest.fixture
def counted(tmp_path):
    """The ARPA text that is counted from a file with this name and content."""

    def count(name, content=None, *flags):
        if content is not None:
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        assert main(["lm", str(tmp_path / name), "--order", "2", "--out", str(tmp_path / "out.arpa"), *flags]) == 0
        return (tmp_path / "out.arpa").read_text()

    return count


@pytest.mark.parametrize("name", LAYOUTS)
def test_transcripts_count_as_their_words_alone(counted, capsys, name):
    plain = counted("plain.txt", lines("{text}"))
    assert "read as" not in capsys.readouterr().out
    assert counted(name, LAYOUTS[name]) == plain
    assert f"{name}: read as" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["text", "train.tsv", "metadata.csv", "a.jsonl"])
def test_lists_may_be_gzipped(counted, name):
    assert counted(f"{name}.gz", gzip.compress(LAYOUTS[name].encode())) == counted("plain.txt", lines("{text}"))


def test_a_textgrid_counts_as_its_speech(counted, tmp_path):
    write_textgrid_file(tmp_path / "a.TextGrid", {"anna": [(n, n + 0.9, text) for n, text in enumerate(SAID)]}, 3)
    assert counted("a.TextGrid") == counted("plain.txt", lines("{text}"))


@pytest.mark.parametrize(
    "text",
    ["1 2 3\n4 5\n6 7 8\n", "ni3 hao3\nzai4 jian4\n", "go (now)\nstop (now)\n", "2 teas please\n", "word\nby word\n"],
)
def test_text_that_only_resembles_a_list_keeps_every_word(counted, text):
    assert set(read_arpa([counted("a.txt", text, "--verbatim")], "").vocabulary) >= set(text.split())


def test_ids_that_look_like_words_are_known_by_a_flag_or_by_kaldis_folder(counted, tmp_path):
    plain, named = counted("a.txt", "go on\nstop it\n"), "anna go on\nben stop it\n"
    assert counted("text", named, "--ids") == plain != counted("text")
    (tmp_path / "wav.scp").touch()
    assert counted("text") == plain != counted("text", None, "--no-ids")


def test_no_text_and_no_input_is_replaced(tmp_path, capsys):
    first, second, link = (tmp_path / name for name in ("a.txt", "b.txt", "c.txt"))
    first.write_bytes(b"caf\xe9 au lait\n")
    second.write_text(lines("{text}"))
    os.link(second, link)
    for out, cause in (first, "holds no language model"), (link, "files that are read"), (tmp_path, "is a folder"):
        assert main(["lm", "--out", str(out), str(second)]) == 1
        assert cause in capsys.readouterr().err
    assert first.read_bytes() == b"caf\xe9 au lait\n" and link.read_text() == lines("{text}")
    for _ in range(2):
        assert main(["lm", "--out", str(tmp_path / "a.arpa.gz"), str(second)]) == 0


@pytest.mark.skipif(os.name != "posix", reason="needs /dev/fd")
def test_a_model_on_standard_output_is_all_that_is_there(counted, tmp_path, capfd):
    model = counted("a.txt", lines("{text}"))
    (tmp_path / "stdout").symlink_to("/dev/fd/1")
    capfd.readouterr()
    assert main(["lm", str(tmp_path / "a.txt"), "--order", "2", "--out", str(tmp_path / "stdout")]) == 0
    assert capfd.readouterr().out == model


def test_the_first_of_two_equal_ngrams_counts():
    unigrams = "-99 <s> -0.5\n-0.25 </s>\n-2 </s>\n-1 go -0.125\n-3 go -1\n"
    text = f"\\data\\\nngram 1=5\nngram 2=2\n\\1-grams:\n{unigrams}\\2-grams:\n-0.75 <s> go\n-4 <s> go\n\\end\\\n"
    logs = LanguageModel.from_ngrams(read_arpa([text], "")).log_probabilities(["go", "go"])
    assert [value / 2.302585093 for value in logs] == pytest.approx([-0.75, -0.125 - 1, -0.125 - 0.25])
