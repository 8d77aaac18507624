import json
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st
from recordings import write_textgrid_file, write_tone

from hmmtorch.metrics.scoring import GAP_COST, SUBSTITUTION_COST, ErrorCounts, align_words, closest_reference
from hmmtorch.recipes.score import main

SUBTITLES = "1\n00:00:00,000 --> 00:00:01,000\nAnn: Go\n\n2\n00:00:01,000 --> 00:00:02,000\n<i>on.</i> [door slams]\n"
REFERENCES = {
    "a list without a header": {"ref.tsv": "x/a.flac\tGo on.\tann\nx/b.flac\tStop!\tbob\n"},
    "a list": {"ref.txt": 'speaker,text,path\nann,"Go, on",a.wav\nbob,stop,b.wav\n'},
    "LJSpeech": {"ref.txt": "a|Go on.|Go on.\nb|Stop|Stop\n"},
    "Festival": {"ref.data": '( a "Go on." )\n( b "Stop." )\n'},
    "NeMo": {
        "ref.json": '{"audio_filepath": "/x/a.wav", "text": "go on"}\n{"audio_filepath": "b.wav", "text": "stop"}'
    },
    "STM": {"ref": ";; x\na 1 bob 1.0 2.0 <o,f0> ON\na 1 ann 0.0 1.0 { WENT / GO } (UH)\nb 1 bob 0.0 1.0 STOP\n"},
    "CTM": {
        "ref": "a 1 0.0 0.5 go\na 1 0.5 0.5 on\nb 1 * * <ALT_BEGIN>\nb 1 0.0 0.5 halt\nb 1 * * <ALT>\n"
        "b 1 0.0 0.5 stop\nb 1 * * <ALT_END>\n"
    },
    "trn": {"ref": "go { um / @ } on (a)\n(uh) { halt / stop } (b)\n"},
    "transcripts": {"ref/ann/a.srt": SUBTITLES, "ref/b.txt": "[00:00.000 --> 00:01.300]  Stop."},
    "a corpus": {"ref/a.srt": SUBTITLES, "ref/b.lab": "Stop, [cough]", "ref/a.wav": None, "ref/b.wav": None},
    "a list in a folder": {"ref/list.csv": "path,text\na.wav,go on\nb.wav,stop\n"},
    "Kaldi": {"ref/text": "a go on\nb stop\n", "ref/wav.scp": "a x.wav\nb y.wav\n"},
}


@pytest.fixture
def counts(tmp_path, capsys):
    def scored(files, hypotheses):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            write_tone(tmp_path / name) if text is None else (tmp_path / name).write_text(text)
        (tmp_path / "hyp").write_text(hypotheses)
        main([str(next(tmp_path.glob("ref*"))), str(tmp_path / "hyp"), "--json"])
        result = json.loads(capsys.readouterr().out)
        return [result[key] for key in ("hits", "deletions", "substitutions", "insertions")]

    return scored


@pytest.mark.parametrize("name", REFERENCES)
def test_only_the_spoken_words_of_a_reference_count(counts, name):
    assert counts(REFERENCES[name], "a go on\nb stop\n") == [3, 0, 0, 0]
    assert counts(REFERENCES[name], "b 1 0.0 0.5 stop\nb 1 0.5 0.5 it\na 1 0.0 0.5 go\n") == [2, 1, 0, 1]


def test_utterances_pair_by_the_ids_that_training_gives_them(counts):
    assert counts({"ref/a.srt": SUBTITLES.replace("Go", "Go go")}, "a-001 go go\na-002 in\n") == [2, 0, 1, 0]


def test_subtitles_that_are_cut_differently_are_compared_whole(counts):
    assert counts({"ref.srt": SUBTITLES.replace("Go", "Go go")}, SUBTITLES.replace("on.", "go on")) == [3, 0, 0, 0]


def test_one_textgrid_is_a_reference(tmp_path, counts):
    write_textgrid_file(tmp_path / "ref.TextGrid", {"Ann": [(0, 1, "Go on.")], "notes": [(0, 1, "loud")]}, 1)
    assert counts({}, "ref go on") == [2, 0, 0, 0]


def test_channels_are_kept_apart_and_unscored_time_does_not_count(counts):
    stm = "a A ann 0 2 one two\na A gap 2 3 IGNORE_TIME_SEGMENT_IN_SCORING\na B bob 0 3 three four\n"
    ctm = "a A 0.0 0.5 one\na A 1.0 0.5 two\na A 2.2 0.5 um\na B 0.5 0.5 three\na B 2.2 0.5 four\n"
    assert counts({"ref.stm": stm}, ctm) == [4, 0, 0, 0]


def test_sets_that_were_not_recognised_are_left_out(counts, tmp_path, capsys):
    files = {"ref/train/a.wav": None, "ref/train/a.txt": "go on", "ref/test/a.wav": None, "ref/test/a.txt": "stop"}
    assert counts(files, "a stop\n") == [1, 0, 0, 0]
    main([str(tmp_path / "ref"), str(tmp_path / "hyp")])
    assert "1 reference(s) are in sets that have no hypothesis" in capsys.readouterr().err


def cost(reference, hypothesis):
    found = ErrorCounts.of(align_words(reference, hypothesis))
    return SUBSTITUTION_COST * found.substitutions + GAP_COST * (found.deletions + found.insertions)


def readings(choices):
    parts = (
        [[part]] if isinstance(part, str) else [x for branch in part for x in readings(branch)] for part in choices
    )
    return [[word for words in chosen for word in words] for chosen in product(*parts)]


WORD = st.sampled_from("abc")
PART = st.recursive(WORD, lambda part: st.lists(st.lists(part, max_size=2), min_size=2, max_size=3), max_leaves=4)


@given(st.lists(PART, max_size=4), st.lists(WORD, max_size=6))
def test_no_reading_of_the_alternatives_is_closer(choices, hypothesis):
    chosen, every = closest_reference(choices, hypothesis), readings(choices)
    assert chosen in every and cost(chosen, hypothesis) == min(cost(reading, hypothesis) for reading in every)
