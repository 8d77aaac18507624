from contextlib import suppress

import pytest
from damage import damaged
from hypothesis import given, settings
from hypothesis import strategies as st
from recordings import everything, load, problem_with, words, write_tone

from hmmtorch.errors import InputError
from hmmtorch.formats.audio import audio_info

FILES = {
    "wav.scp": "r ../audio/my call.wav\n",
    "segments": "a r 0 0.4\nb r 0.4 0.7\nc r 0.7 1.3\nd r 0.5 -1\n",
    "text": "a one two\nb two\nc one\nd two one\n",
    "utt2spk": "a ann\nb ann\nc bob\nd bob\n",
}


def write_folder(root, name="train", **changes):
    write_tone(root / "audio/my call.wav", 1)
    (root / name).mkdir(exist_ok=True)
    for file, text in (FILES | changes).items():
        (root / name / file).write_text(text, "utf-8")
    return root / name


def test_segments_and_paths_relative_to_the_folder(tmp_path):
    corpus = load(write_folder(tmp_path), "kaldi")
    found = {name: (u.speaker, audio_info(u.audio).duration) for name, u in everything(corpus).items()}
    assert found == {"a": ("ann", 0.4), "b": ("ann", 0.3), "c": ("bob", 0.3), "d": ("bob", 0.5)}
    assert (corpus.problems, corpus.grammar) == ([], "loop")


def test_every_problem_is_listed_and_no_command_is_run(tmp_path):
    changes = {
        "wav.scp": FILES["wav.scp"] + f"p touch {tmp_path}/ran |\nm gone.wav\n",
        "segments": FILES["segments"] + "e p 0 1\nf r 2 3\ng r 1 0\nh x 0 1\ni r 0 1\nk r 0 0.1\n",
        "text": FILES["text"] + "e one\nf one\ng one\nh one\nj one\na two\nk\n",
    }
    write_folder(tmp_path, **changes)
    corpus = load(tmp_path, "kaldi")
    assert words(corpus) == {"a": "one two", "b": "two", "c": "one", "d": "two one"}
    expected = [
        ("wav.scp, line 2", "never run"),
        ("wav.scp, line 3", "gone.wav"),
        ("segments, line 6", "lasts 1.00 s"),
        ("segments, line 7", "not a stretch"),
        ("segments, line 8", '"x"'),
        ("segments, line 9", "no line in text"),
        ("text, line 9", "no line in segments"),
        ("text, line 10", "already on line 1"),
        ("text, line 11", "empty"),
    ]
    assert [parts for parts in expected if not problem_with(corpus.problems, *parts)] == []
    assert len(corpus.problems) == len(expected)
    assert not (tmp_path / "ran").exists()


def test_training_audio_is_kept_out_of_the_test_set(tmp_path):
    write_folder(tmp_path)
    write_folder(tmp_path, "test", segments="a r 0.1 0.2\nb r 0.4 0.7\n", text="a three\nb two\n")
    corpus = load(tmp_path, "kaldi")
    assert [(u.id, u.words) for u in corpus.test] == [("a", ("three",))]
    assert len(everything(corpus)) == 5
    assert "three" in corpus.lexicon
    assert problem_with(corpus.problems, "test/text, line 2", "train set too")


def test_a_folder_of_commands_is_refused_with_the_reason(data_root):
    with pytest.raises(InputError, match=r"wav\.scp, line 1: is a command"):
        load(data_root / "formats/lhotse/kaldi_dir", "kaldi")


def test_the_mandarin_corpus(data_root):
    corpus = load(data_root / "mandarin/test", "kaldi", test_share=0)
    assert (len(corpus.train) + len(corpus.validation), len(corpus.test), corpus.problems) == (400, 0, [])
    assert (corpus.language, corpus.grammar) == ("cmn", "isolated")
    assert corpus.syllables["手枪"][0].units == ("shou", "qiang")


@settings(max_examples=100)
@given(st.one_of([st.fixed_dictionaries({name: damaged(text)}) for name, text in FILES.items()]))
def test_any_text_gives_a_corpus_or_our_error(tmp_path, change):
    with suppress(InputError):
        corpus = load(write_folder(tmp_path, **change), "kaldi")
        assert all(word in corpus.lexicon for u in everything(corpus).values() for word in u.words)
