from collections import Counter

import numpy as np
import pytest
import soundfile
from recordings import (
    everything,
    load,
    problem_with,
    speakers,
    tone,
    words,
    write_pairs,
    write_textgrid_file,
    write_tone,
)

from hmmtorch.data.config import DataConfig
from hmmtorch.data.layouts import read_layout
from hmmtorch.errors import InputError
from hmmtorch.text.lexicon import Lexicon, write_lexicon
from hmmtorch.text.spelling import pronounce


def test_speakers_in_subfolders_are_held_out_whole(tmp_path):
    write_pairs(tmp_path, {f"wav/s{s}/{n}.txt": f"One, two {n}." for s in range(6) for n in ("one", "two")})
    corpus = load(tmp_path)
    sets = [speakers(part) for part in (corpus.train, corpus.validation, corpus.test)]
    assert [len(part) for part in sets] == [4, 1, 1]
    assert set.union(*sets) == {f"s{s}" for s in range(6)}
    assert (len(words(corpus)), words(corpus)["s3_two"]) == (12, "one two two")
    assert corpus.lexicon == Lexicon({"one": ["o n e"], "two": ["t w o"]})
    assert (corpus.grammar, corpus.validation_from_train, corpus.problems) == ("loop", True, [])


def test_the_users_own_sets(tmp_path):
    write_pairs(tmp_path, {"Train/a.lab": "GO ON", "Train/b.TXT": "GO", "dev/c.txt": "ON", "test/a.txt": "STOP"})
    corpus = load(tmp_path)
    ids = [[u.id for u in part] for part in (corpus.train, corpus.validation, corpus.test)]
    assert ids == [["Train_a", "b"], ["c"], ["a"]]
    assert (list(corpus.lexicon), corpus.validation_from_train) == (["GO", "ON", "STOP"], False)
    assert problem_with(corpus.notes, "1 word(s) are said only in the test set")


def test_transcripts_in_a_parallel_folder(tmp_path):
    for speaker in ("ann", "bob"):
        write_tone(tmp_path / f"wav/{speaker}/1.flac")
        (tmp_path / "txt" / speaker).mkdir(parents=True)
        (tmp_path / f"txt/{speaker}/1.txt").write_text(f"I am {speaker}")
    assert words(load(tmp_path)) == {"ann_1": "I am ann", "bob_1": "I am bob"}


@pytest.mark.parametrize(("count", "sizes"), [(1, [1, 0, 0]), (2, [1, 0, 1]), (3, [2, 0, 1]), (10, [7, 1, 2])])
def test_a_folder_for_each_word_however_small(tmp_path, count, sizes):
    for word in ("train", "test", "lights on", "_background_noise_"):
        for take in range(count):
            write_tone(tmp_path / word / f"{take}.wav")
    corpus = load(tmp_path)
    for part, size in zip((corpus.train, corpus.validation, corpus.test), sizes, strict=True):
        assert Counter(u.words for u in part) == Counter({(word,): size for word in ("train", "test", "lights_on")})
    assert (corpus.grammar, len(everything(corpus))) == ("isolated", 3 * count)


def test_word_folders_inside_train_and_test(tmp_path):
    for name in ("train/go/ann/1.wav", "train/no/ann/2.wav", "test/go/bob/3.wav"):
        write_tone(tmp_path / name)
    corpus = load(tmp_path)
    assert [(u.id, u.words, u.speaker) for u in corpus.test] == [("3", ("go",), "bob")]
    assert speakers(corpus.train) == {"ann"}


def test_a_list_with_sets_times_and_loose_paths(tmp_path):
    for name in "abc":
        write_tone(tmp_path / f"clips/{name}.wav", 1)
    (tmp_path / "list.csv").write_text(
        "path,text,speaker,split,start,end\nclips/a.wav,one,ann,train,0,0.5\nclips/a.wav,two,Ann,train,0.5,1.1\n"
        "b,two,bob,dev\nC:\\me\\clips\\c.wav,one,cy,TEST\nd.wav,one,cy,test\nb,one,bob,later\n"
    )
    for root in (tmp_path, tmp_path / "list.csv"):
        corpus = load(root)
        ids = [[u.id for u in part] for part in (corpus.train, corpus.validation, corpus.test)]
        assert ids == [["a-0000000", "a-0000500"], ["b"], ["c"]]
        assert speakers(corpus.train) == {"ann"}
        assert problem_with(corpus.problems, "list.csv, line 6", 'no file "d.wav"')
        assert problem_with(corpus.problems, "list.csv, line 7", '"later"')


def test_a_list_for_each_set(tmp_path):
    for name in ("train", "test"):
        write_tone(tmp_path / f"clips/{name}1.mp3")
        (tmp_path / f"{name}.tsv").write_text(f"client_id\tpath\tsentence\nann\t{name}1.mp3\tthe {name}\n")
    corpus = load(tmp_path)
    assert (corpus.train[0].words, corpus.test[0].words) == (("the", "train"), ("the", "test"))


def test_a_word_tier_gives_times_that_stop_at_the_end_of_the_audio(tmp_path):
    write_tone(tmp_path / "a.wav", 1)
    tiers = {"phones": [(0.1, 0.2, "g")], "words": [(0, 0.1, "sil"), (0.1, 0.5, "go"), (0.6, 1.2, "on.")]}
    write_textgrid_file(tmp_path / "a.TextGrid", tiers, 1.2)
    assert load(tmp_path).train[0].word_segments == (("go", 0.1, 0.5), ("on", 0.6, 1))


def test_tiers_of_sentences_are_speakers_taking_turns(tmp_path):
    write_tone(tmp_path / "talk.wav", 2)
    tiers = {"Ann": [(0, 0.5, "how are you"), (1.5, 2.5, "good")], "Bob": [(0.6, 1.4, "very well")]}
    write_textgrid_file(tmp_path / "talk.TextGrid", tiers | {"gloss": [(0, 0.5, "wie geht es")]}, 2.5)
    found = {name: (u.speaker, u.audio.start, " ".join(u.words)) for name, u in everything(load(tmp_path)).items()}
    assert found == {
        "talk-001": ("Ann", 0, "how are you"),
        "talk-002": ("Bob", 0.6, "very well"),
        "talk-003": ("Ann", 1.5, "good"),
    }


def test_one_pass_lists_every_problem(tmp_path):
    texts = {"good": "Go!", "wide": "go".encode("utf-16"), "legacy": "go\ncafé".encode("cp1252"), "empty": " \n"}
    texts |= {"unknown": "go\n\ngo Sixtythree", "cut": "go", "zero": "nope", "nan": "go", "header": "go"}
    write_pairs(tmp_path, {f"{name}.txt": text for name, text in texts.items()})
    (tmp_path / "cut.wav").write_bytes((tmp_path / "cut.wav").read_bytes()[:3000])
    (tmp_path / "zero.wav").write_bytes(b"")
    soundfile.write(tmp_path / "nan.wav", np.full(8000, np.nan), 16000, "FLOAT")
    write_tone(tmp_path / "header.wav", 0)
    write_tone(tmp_path / "alone.wav")
    for name, text in {"orphan.txt": "go", "README.txt": "hi", "my.dict": "GO G OW1\nCAFÉ K\nBAD\nUP P\n"}.items():
        (tmp_path / name).write_text(text, "utf-8")

    corpus = load(tmp_path, lexicon="my.dict")
    assert words(corpus) == {"good": "GO", "wide": "GO", "unknown": "GO GO sixtythree"}
    assert corpus.lexicon == Lexicon({"GO": ["G OW"], "<unk>": ["spn"]})
    assert (len(corpus.dictionary), corpus.spelling, corpus.unknown_words) == (3, {}, {"Sixtythree": 1, "nope": 1})
    expected = [
        ("legacy.txt, line 2", "data.encoding"),
        ("empty.txt", "empty."),
        ("unknown.txt, line 3", '"Sixtythree" is not in the lexicon'),
        ("2 word(s)", "spoken noise"),
        ("cut.wav", "truncated"),
        ("zero.wav", "0 bytes"),
        ("zero.txt, line 1", '"nope"'),
        ("nan.wav", "NaN"),
        ("header.wav", "0 ms"),
        ("alone.wav", "no transcript"),
        ("orphan.txt", "no recording"),
        ("my.dict, line 3", "no pronunciation"),
    ]
    assert [parts for parts in expected if not problem_with(corpus.problems, *parts)] == []
    assert len(corpus.problems) == len(expected)
    assert words(load(tmp_path, lexicon="my.dict", language="xx", encoding="cp1252"))["legacy"] == "GO CAFÉ"


def test_nothing_usable_raises_with_the_problems(tmp_path):
    with pytest.raises(InputError, match="holds no audio"):
        load(tmp_path)
    write_pairs(tmp_path, {"a.txt": "", "b.txt": "?!"})
    with pytest.raises(InputError, match=r"(?s)no usable recording.*a\.txt.*b\.txt"):
        load(tmp_path)


def test_mixed_rates_and_headerless_audio(tmp_path):
    write_tone(tmp_path / "go/a.flac", rate=44100)
    (tmp_path / "go/b.pcm").write_bytes((tone() * 32767).astype(">i2").tobytes())
    assert load(tmp_path).sample_rate == 16000
    corpus = load(tmp_path, raw_rate=8000, raw_byte_order="big")
    assert (corpus.sample_rate, len(everything(corpus)), corpus.problems) == (8000, 2, [])
    assert load(tmp_path, sample_rate=22050).sample_rate == 22050


@pytest.mark.parametrize(
    ("text", "expected", "language"),
    [("我们去银行，打开空调灯。", "我们 去 银行 打开", "cmn"), ("หนึ่งสองสามสี่ห้าหก", "หนึ่ง สอง สาม สี่ ห้า หก", "th")],
)
def test_running_text_without_spaces_or_a_lexicon(tmp_path, text, expected, language):
    write_pairs(tmp_path, {"a.txt": text})
    corpus = load(tmp_path)
    assert words(corpus)["a"].startswith(expected)
    assert corpus.language == language


@pytest.mark.parametrize(("space", "is_told"), [("", True), (" ", False)])
def test_text_that_nothing_can_divide_into_words_is_told_of(tmp_path, space, is_told):
    write_pairs(tmp_path, {"a.txt": space.join(["ຂ້ອຍ", "ຢາກ", "ກິນ", "ເຂົ້າ", "ມື້ນີ້"])})
    write_tone(tmp_path / "a.wav", seconds=2)
    assert any("taken as single words" in note for note in load(tmp_path).notes) == is_told


def test_an_edited_lexicon_still_takes_new_words(tmp_path):
    write_pairs(tmp_path, {"a.txt": "eins zwei drei"})
    first = load(tmp_path, language="de")
    edited = Lexicon({**first.lexicon, "zwei": ["ts v oː"]})
    write_lexicon(tmp_path / "lexicon.txt", edited)
    second = load(tmp_path, language="de", lexicon=str(tmp_path / "lexicon.txt"))
    assert (second.lexicon, second.problems) == (edited, [])
    assert pronounce(["nein"], **second.spelling)["nein"][0].units == ("n", "aɪ", "n")


def test_pairing_keeps_the_users_spelling_and_passes_over_earlier_alignments(tmp_path):
    write_pairs(tmp_path, {"ann/a.txt": "Hello, World!", "bob/a.lab": "Ça va", "bob/my (1).txt": "x", "bob/e.txt": ""})
    write_textgrid_file(tmp_path / "ann/a.TextGrid", {"words": [(0, 1, "stale")]}, 1)
    write_textgrid_file(tmp_path / "grids/ann/a.TextGrid", {"words": [(0, 1, "stale")]}, 1)
    write_tone(tmp_path / "bob/alone.wav")
    layout = read_layout(DataConfig("folder", str(tmp_path)))
    recordings, problems = layout.recordings, layout.problems
    assert problem_with(layout.notes, "a.TextGrid and 1 more", "not used", "data.transcripts")
    assert [(r.id, r.text) for r in recordings] == [("a", "Hello, World!"), ("a", "Ça va"), ("my (1)", "x")]
    assert problem_with(problems, "alone.wav") and problem_with(problems, "e.txt", "empty") and len(problems) == 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"name": "timit"}, "data=timit: is not known"),
        ({"test_share": 2}, "data.test_share=2"),
        ({"language": "xx"}, '"xx"'),
    ],
)
def test_a_wrong_setting_is_refused_by_name(tmp_path, settings, message):
    write_pairs(tmp_path, {"a.txt": "go"})
    with pytest.raises(InputError, match=message):
        load(tmp_path, **settings)


@pytest.mark.parametrize("name", ["folder", "kaldi"])
def test_a_test_set_keeps_the_words_of_recordings_that_are_not_there(tmp_path, name):
    for part, files in ("train", ["a"]), ("test", ["b", "lost"]):
        write_tone(tmp_path / part / f"{files[0]}.wav")
        if name == "folder":
            (tmp_path / f"{part}.csv").write_text("path,text\n" + "".join(f"{part}/{f}.wav,go on\n" for f in files))
        else:
            (tmp_path / part / "wav.scp").write_text("".join(f"{file} {file}.wav\n" for file in files))
            (tmp_path / part / "text").write_text("".join(f"{file} go on\n" for file in files))
    corpus = load(tmp_path, name)
    assert [(u.id, u.words) for u in corpus.test + corpus.unreadable_test] == [
        ("b", ("go", "on")),
        ("lost", ("go", "on")),
    ]
    assert len(corpus.problems) == len(corpus.test) == 1
