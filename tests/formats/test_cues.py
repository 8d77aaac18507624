import json

import pytest
from recordings import load, write_tone

from hmmtorch.data.transcripts import read_passages
from hmmtorch.errors import InputError

FIRST, SECOND = "00:00:01,000 --> 00:00:02,000", "00:00:03,000 --> 00:00:04,000"
FRAMES = {
    "a.srt": f"1\n{FIRST}\n@\n\n2\n{SECOND}\nthe end\n",
    "double.srt": f"1\n\n{FIRST}\n\n@\n\n\n\n2\n\n{SECOND}\n\nthe end\n",
    "dense.srt": f"1\n{FIRST}\n@\n2\n{SECOND}\nthe end\n",
    "a.vtt": "WEBVTT\n\n00:01.000 --> 00:02.000\n@\n\n00:03.000 --> 00:04.000 align:start\nthe end\n",
    "a.sbv": "0:00:01.000,0:00:02.000\n@\n\n0:00:03.000,0:00:04.000\nthe end\n",
    "a.txt": "[00:01.000 --> 00:02.000]\n@\n[00:03.000 --> 00:04.000]\nthe end\n",
}


def read(folder, name, text):
    (folder / name).write_text(text, "utf-8")
    return [(each.audio.start, each.audio.end, " ".join(each.text.split())) for each in read_passages(folder / name)]


@pytest.mark.parametrize("name", FRAMES)
@pytest.mark.parametrize(
    "said", ["10:30, 11:45 and noon", "10:30, 11:45", "10:30 -> 11:45 is lunch", "10:30 it is", "2", "1984", "go\n42"]
)
def test_speech_that_looks_like_times_or_a_cues_number_is_kept(tmp_path, name, said):
    expected = [(1, 2, said.replace("\n", " ")), (3, 4, "the end")]
    assert read(tmp_path, name, FRAMES[name].replace("@", said)) == expected


def test_times_of_day_in_plain_text_are_no_subtitles(tmp_path):
    assert read(tmp_path, "a.txt", "Trains at\n10:30, 11:45\n") == [(None, None, "Trains at 10:30, 11:45")]


def test_words_on_the_line_of_the_times_are_kept(tmp_path):
    assert read(tmp_path, "a.srt", f"1\n{FIRST} X1:40 go\non\n") == [(1, 2, "go on")]


@pytest.mark.parametrize(
    "cue",
    [
        "<ruby>東京<rt>とうきょう</ruby>へ",
        "<ruby>東<rt.small>とう</rt>京<rt>きょう\n</ruby>へ",
        "東京<ruby>へ<rp>(</rp><rt>え",
    ],
)
def test_ruby_text_is_not_spoken_again(tmp_path, cue):
    assert read(tmp_path, "a.vtt", f"WEBVTT\n\n00:01.000 --> 00:02.000\n{cue}\n") == [(1, 2, "東京へ")]


@pytest.mark.parametrize("name", ["a.sub", "a.sbv", "a.txt"])
def test_subviewers_header_and_line_breaks(tmp_path, name):
    text = (
        "[INFORMATION]\n[TITLE]A talk\n[DELAY]0\n[COMMENT]Made\nat home\n[END INFORMATION]\n[SUBTITLE]\n"
        "[COLF]&HFFFFFF,[STYLE]bd,[SIZE]18,[FONT]Arial\n00:00:01.10,00:00:02.00\nGo on,[br]go.\n"
    )
    assert read(tmp_path, name, text) == [(1.1, 2, "Go on, go.")]
    with pytest.raises(InputError, match=r"line 3.*DELAY"):
        read(tmp_path, name, text.replace("[DELAY]0", "[DELAY]25"))


def test_a_sentence_that_is_shown_for_each_of_its_words_counts_once(tmp_path):
    shown = ["<u>Go</u> on.", "Go on.", "Go <u>on.</u>", "<u>Go</u> on.", "Go <u>on.</u>", "No, no.", "No, no."]
    text = "".join(f"{n + 1}\n00:00:0{n},000 --> 00:00:0{n + 1},000\n{line}\n\n" for n, line in enumerate(shown))
    assert read(tmp_path, "a.srt", text) == [(0, 3, "Go on."), (3, 5, "Go on."), (5, 6, "No, no."), (6, 7, "No, no.")]


def test_captions_that_roll_count_once(tmp_path):
    shown = ["go on", "go on\nto the", "to the", "to the\nvery end"]
    text = "".join(f"{n + 1}\n00:00:0{n},000 --> 00:00:0{n + 1},000\n{line}\n\n" for n, line in enumerate(shown))
    assert read(tmp_path, "a.srt", text) == [(0, 1, "go on"), (1, 2, "to the"), (3, 4, "very end")]


def test_long_rows_in_whole_seconds_are_not_taken_for_milliseconds(tmp_path):
    said = " ".join(["go on"] * 100)
    assert read(tmp_path, "a.csv", f"start,end,text\n0,120,{said}\n") == [(0, 120, said)]


def test_lyrics_follow_their_offset_and_lose_the_times_of_words(tmp_path):
    text = "[ti:x]\n[offset:+500]\n[00:01.50]<00:01.50>go <00:02.00>on\n[00:03.50]\n"
    assert read(tmp_path, "a.lrc", text) == [(1, 3, "go on")]


SEGMENTS = [
    {"id": 0, "start": 0.5, "end": 2, "text": " Go on."},
    {"id": 1, "start": 2, "end": 3, "text": " Stop, now."},
]
IN_MILLISECONDS = [{"offsets": {"from": 1000 * s["start"], "to": 1000 * s["end"]}, "text": s["text"]} for s in SEGMENTS]
OUTPUTS = {
    "list": ("a.json", json.dumps(SEGMENTS, indent=1)),
    "lines": ("a.json", "\n".join(map(json.dumps, SEGMENTS))),
    "whisper.cpp": ("a.wav.json", json.dumps({"result": {"language": "en"}, "transcription": IN_MILLISECONDS})),
    "whisper.cpp's table": ("a.wav.csv", 'start,end,text\n500,2000," Go on."\n2000,3000," Stop, now."\n'),
    "Whisper's table": ("a.tsv", "start\tend\ttext\n500\t2000\tGo on.\n2000\t3000\tStop, now.\n"),
    "a title": ("a.tsv", "My talk\n\nstart\tend\ttext\n500.0\t2000.0\tGo on.\n2000.0\t3000.0\tStop, now.\n"),
    "pandas": ("a.csv", ',id,start,end,text\n0,0,0.5,2.0, Go on.\n1,1,2.0,3.0," Stop, now."\n'),
    "a spreadsheet": ("a.csv", "Text;Start;End\nGo on.;0,5;2\nStop, now.;2;3\n;;\n"),
}


@pytest.mark.parametrize("program", OUTPUTS)
def test_what_speech_to_text_programs_write(tmp_path, program):
    name, text = OUTPUTS[program]
    write_tone(tmp_path / "a.wav", 3)
    (tmp_path / name).write_text(text)
    corpus = load(tmp_path, train_on_all=True)
    found = [(each.audio.start, each.audio.end, " ".join(each.words).lower()) for each in corpus.train]
    assert (found, corpus.problems) == ([(0.5, 2, "go on"), (2, 3, "stop now")], [])


PIECES = [(0.5, 0.7, " Go"), (0.7, 0.8, " on"), (0.8, 1, "ward"), (1, 1.2, " now")]


@pytest.mark.parametrize(
    "record",
    [
        {"segments": [{"start": start, "end": end, "text": text} for start, end, text in PIECES]},
        {"text": "Go onward now", "words": [{"start": start, "end": end, "word": text} for start, end, text in PIECES]},
        {"results": {"transcripts": [{"transcript": "Go onward now"}], "items": []}},
        {"results": [{"alternatives": [{"transcript": t}, {"transcript": "no"}]} for t in ("Go onward", "now")]},
    ],
)
def test_each_word_is_read_once_and_whole(tmp_path, record):
    assert [text for *_, text in read(tmp_path, "a.json", json.dumps(record))] == ["Go onward now"]
