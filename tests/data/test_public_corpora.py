import functools
import shutil
import socket
import threading
from collections import Counter
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest
from recordings import load, problem_with, speakers, write_tone

from hmmtorch.corpora import DataConfig, load_corpus
from hmmtorch.data import public_corpora
from hmmtorch.errors import InputError
from hmmtorch.recipes.cli import main


def sets(corpus):
    return corpus.train, corpus.validation, corpus.test


def test_an4(data_root):
    corpus = load(data_root / "an4", "an4")
    assert [len(speakers(part)) for part in sets(corpus)] == [62, 12, 10]
    assert len(speakers(corpus.train + corpus.validation + corpus.test)) == 84
    assert (len(corpus.train) + len(corpus.validation), sum(len(u.words) for u in corpus.test)) == (948, 773)
    assert (corpus.grammar.name, corpus.sample_rate, corpus.problems) == ("an4.lm", 16000, [])


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder that a loopback server offers in place of AN4's archive."""
    (tmp_path / "served").mkdir()
    server = HTTPServer(("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=tmp_path / "served"))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setattr(public_corpora, "AN4_URL", f"http://127.0.0.1:{server.server_port}/an4.zip")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("HMMTORCH_CACHE", str(tmp_path / "cache"))
    yield tmp_path / "served"
    server.shutdown()
    server.server_close()


def test_an4_is_downloaded_once_and_a_failure_leaves_nothing(tmp_path, served):
    with pytest.raises(InputError, match=r"could not be downloaded.*data\.root"):
        load_corpus(DataConfig("an4"))
    (served / "an4.zip").write_text("<html>Sign in</html>")
    with pytest.raises(InputError, match="could not be downloaded"):
        load_corpus(DataConfig("an4"))

    release = tmp_path / "release/an4-commit"
    write_tone(release / "wav/an4_clstk/fash/an1-fash-b.sph", format="NIST")
    write_tone(release / "wav/an4test_clstk/fcaw/an2-fcaw-b.wav")
    (release / "etc").mkdir()
    (release / "etc/an4.dic").write_text("GO  G OW\n")
    (release / "etc/an4_train.transcription").write_text("<s> GO </s> (an1-fash-b)\n<s> GO </s> (an3-fash-b)\n")
    (release / "etc/an4_test.transcription").write_text("GO GO (an2-fcaw-b)\n")
    shutil.make_archive(served / "an4", "zip", release.parent)
    corpus = load_corpus(DataConfig("an4"))
    assert [(u.words, u.speaker) for u in corpus.train + corpus.test] == [(("GO",), "fash"), (("GO", "GO"), "fcaw")]
    assert problem_with(corpus.problems, "line 2", "an3-fash-b")
    (served / "an4.zip").unlink()
    assert load_corpus(DataConfig("an4")) == corpus


def test_an4_without_a_connection_gives_one_line(tmp_path, served, monkeypatch, capfd):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        monkeypatch.setattr(public_corpora, "AN4_URL", f"http://127.0.0.1:{deaf.getsockname()[1]}/an4.zip")
        assert main(["train", "data=an4", f"out={tmp_path / 'run'}"]) == 1
    assert problem_with(capfd.readouterr().err.splitlines(), "could not be downloaded", "data.root=DIR")
    assert not (tmp_path / "run").exists() and not any((tmp_path / "cache").glob("an4*"))


@pytest.fixture(scope="module")
def fsdd(tmp_path_factory):
    root = tmp_path_factory.mktemp("fsdd")
    for name in (f"{digit}_{speaker}_{take}" for digit in (0, 7) for speaker in "abcd" for take in range(15)):
        write_tone(root / f"recordings/{name}.wav", 0.05, 8000)
    return root


def takes(utterances):
    return {int(utterance.id.split("_")[2]) for utterance in utterances}


def test_fsdd_is_split_by_take(fsdd):
    corpus = load(fsdd, "fsdd")
    assert [takes(part) for part in sets(corpus)] == [set(range(5, 13)), {13, 14}, set(range(5))]
    assert {u.words for u in corpus.test if u.id.startswith("7")} == {("seven",)}


def test_fsdd_leaving_one_speaker_out(fsdd):
    train, validation, test = map(speakers, sets(load(fsdd, "fsdd", test_speaker="b")))
    assert (test, len(validation), len(train), train | validation) == ({"b"}, 1, 2, set("acd"))
    with pytest.raises(InputError, match="a, b, c, d"):
        load(fsdd, "fsdd", test_speaker="e")


def test_a_limit_on_examples_is_shared_among_the_speakers(fsdd):
    corpus = load(fsdd, "fsdd", examples_per_word=20)
    assert (len(corpus.train), takes(corpus.train), corpus.validation_from_train) == (40, set(range(5, 10)), False)
    assert Counter(u.words[0] for u in load(fsdd, "fsdd", examples_per_word=1).train) == {"zero": 1, "seven": 1}


def test_speech_commands_as_released(tmp_path):
    for word in ("yes", "marvin", "_background_noise_"):
        for speaker in "abc":
            write_tone(tmp_path / word / f"{speaker}_nohash_0.wav")
    (tmp_path / "validation_list.txt").write_text("yes/b_nohash_0.wav\nmarvin/b_nohash_0.wav\n")
    (tmp_path / "testing_list.txt").write_text("yes/c_nohash_0.flac\nmarvin/c_nohash_0.wav\nyes/d_nohash_0.wav\n")
    corpus = load(tmp_path, "speech_commands")
    assert [speakers(part) for part in sets(corpus)] == [{"a"}, {"b"}, {"c"}]
    assert (list(corpus.lexicon), corpus.grammar) == (["marvin", "yes"], "isolated")
    assert problem_with(corpus.problems, "testing_list.txt, line 3")
    assert [u.id for u in load(tmp_path, "speech_commands", words=["yes"]).test] == ["yes_c_nohash_0"]


def test_the_commands_corpus(data_root):
    corpus = load(data_root / "commands", "speech_commands")
    assert ([len(part) for part in sets(corpus)], corpus.sample_rate, corpus.problems) == ([1618, 676, 1066], 8000, [])
