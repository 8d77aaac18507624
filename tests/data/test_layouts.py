"""The layouts of public corpora and toolkits, as their own documentation gives them."""

import gzip
import json
from contextlib import suppress

import numpy as np
import pytest
import soundfile
from damage import damaged
from hypothesis import given, settings
from recordings import load, problem_with, write_elan_file, write_pairs, write_textgrid_file, write_tone

from hmmtorch.data.config import DataConfig
from hmmtorch.data.layouts import read_layout
from hmmtorch.errors import InputError


def lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def read(root, files, **options):
    """A name without text is a second of audio, on two channels."""
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        if text is None:
            soundfile.write(root / name, np.zeros((8000, 2)), 8000, format="WAV")
        else:
            (root / name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    return read_layout(DataConfig("folder", str(root), **options))


CLIPS = {"wavs/u1.wav": None, "wavs/u2.wav": None}
WHOLE_FILES = {
    "NeMo": {
        "manifest.json": lines(
            *({"audio_filepath": f"/old/wavs/u{n}.wav", "duration": 1, "text": t} for n, t in ((1, "go on"), (2, "no")))
        )
    },
    "WeNet": {
        "data.list": lines(
            {"key": "a", "wav": "wavs/u1.wav", "txt": "go on"}, {"key": "b", "wav": "wavs/u2.wav", "txt": "no"}
        )
    },
    "SpeechBrain": {
        "all.json": json.dumps(
            {n: {"wav": f"{{data_root}}/wavs/{n}.wav", "words": t} for n, t in (("u1", "go on"), ("u2", "no"))},
            indent=1,
        )
    },
    "a JSON list": {
        "x.json": json.dumps([{"audio": {"path": f"u{n}.wav"}, "sentence": t} for n, t in ((1, "go on"), (2, "no"))])
    },
    "Hugging Face": {"metadata.csv": "file_name,transcription\nwavs/u1.wav,go on\nwavs/u2.wav,no\n"},
    "LJSpeech": {"metadata.csv": 'u1|"G. 1|go on\nu2|0"|no\n'},
    "VITS": {"list.txt": "wavs/u1.wav|7|go on\nwavs/u2.wav|7|no\n"},
    "FLEURS": {"x.tsv": "1\tu1.wav\tGo on!\tgo on\tg o | o n |\t8000\tMALE\n2\tu2.wav\tNo.\tno\tn o |\t8000\tMALE\n"},
    "OpenSLR": {"utt_spk_text.tsv": "u1\t4a1f\tgo on\nu2\t4a1f\tno\n"},
    "line_index": {"line_index.tsv": "u1\t\tgo on\nu2\t\tno\n"},
    "AISHELL": {"transcript/aishell_transcript_v0.8.txt": "u1 go on\nu2 no\n"},
    "Festvox": {"etc/txt.done.data": '( u1 "go on" )\n( u2 "no" )\n'},
    "VoxForge": {"etc/PROMPTS": "ann-2008/mfc/u1 go on\nann-2008/mfc/u2 no\n"},
    "Sphinx": {"etc/x.transcription": "go on (u1)\nno (u2)\n"},
    "HTK": {"all.mlf": '#!MLF!#\n"*/u1.lab"\ngo\non\n.\n"*/u2.lab"\nno\n.\n'},
    "Kaldi": {"data/all/wav.scp": "a wavs/u1.wav\nb wavs/u2.wav\n", "data/all/text": "a go on\nb no\n"},
    "LibriTTS": {"wavs/u1.normalized.txt": "go on", "wavs/u1.original.txt": "G.", "wavs/u2.normalized.txt": "no"},
}


@pytest.mark.parametrize("name", WHOLE_FILES)
def test_layouts_of_whole_files(tmp_path, name):
    layout = read(tmp_path, CLIPS | WHOLE_FILES[name])
    found = [(each.audio.path.name, each.audio.start, each.audio.end, each.text) for each in layout.recordings]
    assert (found, layout.problems) == ([("u1.wav", None, None, "go on"), ("u2.wav", None, None, "no")], [])
    assert "2 recordings, 2 utterances" in layout.summary("") and "3 words" in layout.summary("")


RECORDING = {"id": "r", "sources": [{"type": "file", "channels": [0, 1], "source": "a.wav"}]}
SUPERVISIONS = [
    {"recording_id": "r", "start": 0.0, "duration": 0.5, "channel": 0, "text": "go on", "speaker": "ann"},
    {"recording_id": "r", "start": 0.25, "duration": 0.75, "channel": 1, "text": "no", "speaker": "bob"},
]
SEGMENTS = {
    "offsets": {"l.csv": "path,offset,duration,channel,speaker,text\na.wav,0,.5,0,ann,go on\na.wav,0.25,0.75,1,bob,no"},
    "milliseconds": {"l.csv": "file;Start (ms);end_ms;chan;spk;text\na;0;500;L;ann;go on\na;250;1000;R;bob;no"},
    "clocks": {"l.csv": "file,onset,offset,channel,spk,text\na,0:00,0:00.5,1,ann,go on\na,0:00.25,0:01,2,bob,no"},
    "samples": {
        "l.csv": "ID,duration,wav,start,stop,channel,spk_id,wrd\n"
        "x,0.5,a.wav,0,4000,0,ann,go on\ny,0.75,a.wav,2000,8000,1,bob,no"
    },
    "STM": {
        "stm/a.stm": ";; x\na A ann 0 0.5 <o,f0,female> go(2) on\na 2 bob 0.25 1 no\n"
        "a 1 gap 0.5 1 ignore_time_segment_in_scoring"
    },
    "Kaldi": {
        "wav.scp": "r a.wav",
        "text": "x go on\ny no",
        "segments": "x r 0 0.5 0\ny r 0.25 1 1",
        "spk2utt": "ann x\nbob y",
    },
    "Lhotse": {"recordings.jsonl.gz": lines(RECORDING), "supervisions.jsonl.gz": lines(*SUPERVISIONS)},
    "cuts": {
        "cuts.jsonl": lines(
            *(
                {"start": each["start"], "recording": RECORDING, "supervisions": [each | {"start": 0}]}
                for each in SUPERVISIONS
            )
        )
    },
}


@pytest.mark.parametrize("name", SEGMENTS)
def test_layouts_with_times_channels_and_speakers(tmp_path, name):
    layout = read(tmp_path, {"a.wav": None} | SEGMENTS[name])
    found = [(r.audio.start, r.audio.end, r.audio.channel, r.speaker, r.text) for r in layout.recordings]
    assert (found, layout.problems) == ([(0, 0.5, 0, "ann", "go on"), (0.25, 1, 1, "bob", "no")], [])


@settings(max_examples=150)
@given(damaged(SEGMENTS["cuts"]["cuts.jsonl"]) | damaged(SEGMENTS["samples"]["l.csv"]))
def test_any_manifest_gives_a_layout_or_our_error(tmp_path, text):
    with suppress(InputError):
        layout = read(tmp_path, {"a.wav": None, "l.json": text})
        assert layout.recordings or layout.problems or layout.notes


def test_common_voice_takes_validated_clips_and_says_what_it_leaves(tmp_path):
    lists = {
        f"{n}.tsv": f"client_id\tpath\tsentence\tage\nc\t{n}.mp3\t{n}\t9\n"
        for n in ("validated", "invalidated", "other")
    }
    files = lists | {f"clips/{name[:-4]}.mp3": None for name in lists}
    layout = read(tmp_path, files)
    assert [each.text for each in layout.recordings] == ["validated"] and not layout.problems
    assert all(problem_with(layout.notes, name) for name in ("invalidated.tsv", "other.tsv", '"age"', "and 1 more"))
    layout = read(tmp_path, {"train.tsv": lists["validated.tsv"]})
    assert problem_with(layout.notes, "/validated.tsv", "not used") and len(layout.recordings) == 1


def test_sets_and_speakers_from_folders(tmp_path):
    mls = {f"{s}/audio/{n}/1/{n}_1.flac": None for s, n in (("train", 10), ("train", 11), ("test", 12))}
    layout = read(
        tmp_path / "mls", mls | {"train/transcripts.txt": "10_1\tgo\n11_1\tno", "test/transcripts.txt": "12_1\ton"}
    )
    assert [(r.set_name, r.speaker) for r in layout.recordings] == [("test", "12"), ("train", "10"), ("train", "11")]
    vctk = {f"wav48_silence_trimmed/p1/p1_001_mic{n}.flac": None for n in (1, 2)} | {"txt/p1/p1_001.txt": "go"}
    assert [(r.speaker, r.text) for r in read(tmp_path / "vctk", vctk).recordings] == [("p1", "go")] * 2
    timit = {"TRAIN/DR1/FA/S1.WAV": None, "TRAIN/DR1/FA/S1.TXT": "0 46797 Go.", "TRAIN/DR1/FA/S1.PHN": "0 9 h#"}
    layout = read(tmp_path / "timit", timit | {"TRAIN/DR2/MB/S1.WAV": None, "TRAIN/DR2/MB/S1.TXT": "No."})
    assert [r.speaker for r in layout.recordings] == ["FA", "MB"] and problem_with(layout.notes, "S1.PHN", "not used")


def test_an_elan_file_finds_the_recording_that_it_links(tmp_path):
    write_elan_file(tmp_path / "story.eaf", {"Ann": [(0, 1, "go on")]})
    text = (
        (tmp_path / "story.eaf")
        .read_text()
        .replace("<PROPERTY", '<MEDIA_DESCRIPTOR MEDIA_URL="x/ZOOM1.WAV"/><PROPERTY')
    )
    [found] = read(tmp_path, {"story.eaf": text, "media/zoom1.wav": None}).recordings
    assert (found.audio.path.name, found.speaker, found.text) == ("zoom1.wav", "Ann", "go on")


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"audio/a.wav": None}, "not named as words"),
        ({"spk01/a.wav": None, "spk02/b.wav": None}, "not named as words"),
        ({"ann/a1.wav": None, "ann/a1.trs": "<Trans/>"}, "a1.trs looks like a transcript"),
        ({"ann/take.wav": None, "all.json": '{"audios": [{"where": "ann/take.wav"}]}'}, "no keys that are known"),
        ({"ann/take.wav": None, "texts.xlsx": "PK\0\0"}, "texts.xlsx"),
    ],
)
def test_a_layout_that_cannot_be_told_is_not_taken_for_folders_of_words(tmp_path, files, cause):
    with pytest.raises(InputError, match=f"(?s)layout cannot be told.*{cause}"):
        read(tmp_path, files)
    assert read(tmp_path, files, layout="words").recordings[0].text == next(iter(files)).partition("/")[0]


def test_what_is_not_used_is_reported(tmp_path):
    write_pairs(tmp_path, {"train/a.txt": "go (laughs)", "test/b.txt": "no", "spare/c.txt": "on"})
    read(tmp_path, {"train/a.srt": "", "more.docx": "x", "README.txt": "x", "bad.json": '{"path": '})
    corpus = load(tmp_path)
    assert all(problem_with(corpus.notes, name) for name in ("a.srt", "more.docx", '"(laughs)"', "3 recordings"))
    assert problem_with(corpus.problems, "c.wav", "outside") and problem_with(corpus.notes, "bad.json", "not used")
    assert corpus.train[0].words == ("go", "[laughs]") and corpus.lexicon["[laughs]"][0].units == ("spn",)
    everything = load(tmp_path, train_on_all=True)
    assert (len(everything.train), everything.validation, everything.test) == (3, [], [])


def test_corrected_textgrids_take_the_place_of_transcripts(tmp_path):
    for name in "ab":
        write_tone(tmp_path / f"in/ann/{name}.wav", 1)
    (tmp_path / "in/list.csv").write_text("path,text,speaker\nann/a.wav,go,Ann\nann/b.wav,go,Ann")
    tiers = {"words": [(0.2, 0.6, "no")], "phones": [(0.2, 0.3, "n"), (0.3, 0.6, "o")]}
    write_textgrid_file(tmp_path / "grids/ann/a.TextGrid", tiers, 1)
    b, a = load(tmp_path / "in", transcripts=str(tmp_path / "grids"), train_on_all=True).train
    assert (a.words, a.speaker, a.phone_segments, b.words) == (
        ("no",),
        "Ann",
        (("n", 0.2, 0.3), ("o", 0.3, 0.6)),
        ("go",),
    )


def test_among_rows_with_offsets_one_without_starts_at_zero(tmp_path):
    rows = "path,text,offset,duration\na.wav,go,,0.25\na.wav,no,0.5,0.25\n"
    found = read(tmp_path, {"a.wav": None, "list.csv": rows}).recordings
    assert [(each.audio.start, each.audio.end) for each in found] == [(0, 0.25), (0.5, 0.75)]


@pytest.mark.parametrize(
    "files",
    [
        {"a.stm": "a 1 ann 0 1 <O> { go / went } (on) { @ / uh } (%hesitation) { now / { then / @ } }\n"},
        {"stm": "a A ann 0.0 1.0 {go/went} on %hesitation now\n"},
        {"list.csv": "path,text\na.wav,{ go on / @ } [hesitation] now\n"},
        {
            "a.ctm": "a 1 * * <ALT_BEGIN>\na 1 0 .2 go\na 1 * * <ALT>\na 1 0 .2 went\na 1 * * <ALT_END>\n"
            "a 1 .2 .2 (on)\na 1 .4 .2 %hesitation\na 1 .6 .2 now\n"
        },
    ],
)
def test_training_takes_the_first_alternative_and_optional_words(tmp_path, files):
    layout = read(tmp_path, {"a.wav": None} | files)
    assert ([each.text for each in layout.recordings], layout.problems) == (["go on [hesitation] now"], [])
    assert problem_with(layout.notes, "alternatives", "the first is taken")


def test_names_that_no_line_could_hold_are_read_and_get_ids_of_their_own(tmp_path):
    write_pairs(tmp_path, {f"{name}.txt": "go" for name in ("x\ny", "x y", "x_y", ";;x")})
    corpus = load(tmp_path, train_on_all=True)
    ids = {each.id for each in corpus.train}
    assert (len(ids), corpus.problems) == (4, []) and all(name.split() == [name] and name[0] != ";" for name in ids)
