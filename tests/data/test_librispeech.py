import pytest
from recordings import everything, load, speakers, words, write_tone


def write_chapter(root, chapter, encoding="utf-8", line_end="\n"):
    folder = root.joinpath(*chapter.split("-"))
    for number in range(2):
        write_tone(folder / f"{chapter}-000{number}.flac")
    lines = [f"{chapter}-0000 GO ON", "", f"{chapter}-0001\tIT'S UP", ""]
    (folder / f"{chapter}.trans.txt").write_bytes(line_end.join(lines).encode(encoding))
    return folder


@pytest.mark.parametrize(("encoding", "line_end"), [("utf-8", "\n"), ("utf-16", "\r\n"), ("utf-8-sig", "\r")])
@pytest.mark.parametrize("inside", ["", "LibriSpeech"])
def test_the_released_splits_become_the_three_sets(tmp_path, inside, encoding, line_end):
    splits = {"train-clean-100": "19-198", "train-other-500": "20-205", "dev-clean": "84-121", "test-clean": "61-70"}
    for split, chapter in splits.items():
        write_chapter(tmp_path / inside / split, chapter, encoding, line_end)
    (tmp_path / inside / "SPEAKERS.TXT").write_text("; ID |SEX\n")
    corpus = load(tmp_path)
    assert list(map(speakers, (corpus.train, corpus.validation, corpus.test))) == [
        {"19-198", "20-205"},
        {"84-121"},
        {"61-70"},
    ]
    assert (words(corpus)["61-70-0001"], corpus.problems, corpus.validation_from_train) == ("IT'S UP", [], False)


def test_one_split_is_parted_by_reader_and_what_is_not_used_is_reported(tmp_path):
    folders = [write_chapter(tmp_path, f"{reader}-{chapter}") for reader in range(1, 7) for chapter in (1, 2)]
    write_tone(folders[0] / "1-1-0009.flac")
    (folders[1] / "1-2-0000.flac").unlink()
    corpus = load(tmp_path)
    assert len(everything(corpus)) == 23 and len(speakers(corpus.test)) == 1
    assert not speakers(corpus.test) & speakers(corpus.train)
    assert ["1-1-0009.flac: is in no" in corpus.problems[0], "1-2.trans.txt, line 1" in corpus.problems[1]] == [
        True
    ] * 2


def test_real_read_speech_is_all_there(data_root):
    corpus = load(
        data_root / "librispeech", lexicon=str(data_root / "english/cmudict.dict"), guess_pronunciations=False
    )
    assert list(map(len, (corpus.train, corpus.validation, corpus.test))) == [1185, 93, 151]
    assert sum(len(utterance.words) for utterance in corpus.test) == 4959
    assert sum(word not in corpus.lexicon for utterance in corpus.test for word in utterance.words) == 86
