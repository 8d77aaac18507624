from contextlib import suppress

import pytest
from damage import damaged
from hypothesis import given, settings
from hypothesis import strategies as st
from recordings import write_textgrid_file

from hmmtorch.data.recordings import Recording
from hmmtorch.data.transcripts import read_passages
from hmmtorch.errors import InputError
from hmmtorch.formats.audio import AudioSource
from hmmtorch.text.lexicon import Lexicon
from hmmtorch.text.prose import tokenize

LEXICON = Lexicon(
    {
        word: ["x"]
        for word in ("TWENTY", "ONE", "DON'T", "MR.", "'EM", "café", "研究", "研究生", "生命", "ตา", "ตาก", "กลม")
    }
)


def read_transcript(path):
    return "\n".join(passage.text for passage in read_passages(path))


@pytest.mark.parametrize(
    ("text", "spellings", "words"),
    [
        ("“Twenty-one,” Mr. Who… don’t!", "Twenty one Mr. Who don’t", "TWENTY ONE MR. who DON'T"),
        ("<s> 'em - 'one' [noise]. </s>", "'em one [noise]", "'EM ONE [noise]"),
        ("CAFE\u0301—one,one well-known 3,000", "CAFÉ one one well-known 3,000", "café ONE ONE well-known 3,000"),
        ("研究生命。起源one", "研究 生命 起源 one", "研究 生命 起源 ONE"),
        ("ตากลมตาก\u200bน้ำ", "ตา กลม ตาก น้ำ", "ตา กลม ตาก น้ำ"),
        ("नमस्ते। =1+1 <script>", "नमस्ते =1+1 <script>", "नमस्ते =1+1 <script>"),
    ],
)
def test_tokens_keep_the_users_spelling_beside_the_lexicons(text, spellings, words):
    assert tokenize(text, LEXICON) == list(zip(spellings.split(), words.split(), strict=True))


@pytest.mark.parametrize(
    "text", ["0 1000000 sil\n1000000 5000000 go -310.5\n5000000 9000000 on\n", "0.1\t0.5\tgo\n0.5\t0.9\ton\n"]
)
def test_htk_and_audacity_labels(tmp_path, text):
    (tmp_path / "a.lab").write_text(text)
    assert read_passages(tmp_path / "a.lab")[0].word_segments == (("go", 0.1, 0.5), ("on", 0.5, 0.9))
    assert read_transcript(tmp_path / "a.lab") == "go on"


@pytest.mark.parametrize("text", ["1 2 3", "3 5 go", "555 1234567", "1.5 2.5 3.5"])
def test_spoken_numbers_are_not_times(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    assert read_transcript(tmp_path / "a.txt") == text


def test_timit_puts_sample_numbers_before_the_sentence(tmp_path):
    (tmp_path / "a.TXT").write_text("0 46797 Go home.\n")
    assert read_transcript(tmp_path / "a.TXT") == "Go home."


def test_a_long_run_of_timed_words_is_cut_at_pauses(tmp_path):
    (tmp_path / "a.txt").write_text("".join(f"{second}.0\t{second}.5\tgo\n" for second in range(1, 41)))
    passages = read_passages(tmp_path / "a.txt")
    assert [(p.audio.start, p.audio.end, len(p.word_segments)) for p in passages] == [
        (0.9, 15.6, 15),
        (15.9, 30.6, 15),
        (30.9, 40.6, 10),
    ]


def test_the_word_tier_of_textgrids_that_other_tools_wrote(data_root):
    for name in ("mary", "mary_longfile_with_negative_zero"):
        assert read_transcript(data_root / f"formats/praatio/{name}.TextGrid") == "mary rolled the barrel"


@settings(max_examples=150)
@given(st.text() | st.text("研究生命ตากลม้one'-. "))
def test_any_text_gives_words_without_white_space(text):
    assert all(token.word.split() == [token.word] for token in tokenize(text, LEXICON))


@given(damaged("0 1000000 sil\n1000000 5000000 go -310.5\n"))
def test_any_label_file_gives_passages_or_our_error(tmp_path, text):
    (tmp_path / "a.lab").write_text(text, "utf-8")
    with suppress(InputError):
        assert all(
            word.start <= word.end for passage in read_passages(tmp_path / "a.lab") for word in passage.word_segments
        )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[door slams] one (Laughs), {breath} ♪♪ (( ))", "[door_slams] ONE [laughs] {breath} [music] [unclear]"),
        ("one (and this aside is spoken) (555) word(s)", "ONE and this aside is spoken 555 word s"),
        ("50% & R&D === 3°", "50% & r&d 3°"),
        ("№ 5 ㎡ 9℃", "№ 5 ㎡ 9℃"),
        ('<b>one</b>&nbsp;<font color="red">R&amp;D<br/>', "ONE r&d"),
        ("don`t don´t don‘t", "DON'T DON'T DON'T"),
        ("twenty-wun café-one", "TWENTY wun café ONE"),
        ("研究（笑）生命", "研究 [笑] 生命"),
    ],
)
def test_noises_signs_and_apostrophes(text, words):
    assert [token.word for token in tokenize(text, LEXICON)] == words.split()


def test_clitics_are_split_off_only_where_the_lexicon_has_them():
    lexicon = Lexicon({word: ["x"] for word in ("l'", "qu'", "ami", "est", "-ce", "john", "'s", "o", "clock", "%")})
    text = "L’ami qu'est-ce John's l'inconnu o'clock 5%"
    assert (
        " ".join(token.word for token in tokenize(text, lexicon)) == "l' ami qu' est -ce john 's l' inconnu o'clock 5 %"
    )
    whole_forms = lexicon.merged(Lexicon({f"w{number}'s": ["x"] for number in range(600)}))
    assert [token.word for token in tokenize("John's", whole_forms)] == ["john's"]


def test_turkish_capitals():
    assert [token.word for token in tokenize("IŞIK İyi", turkish=True)] == ["ışık", "iyi"]
    assert [token.word for token in tokenize("IT İyi")] == ["it", "iyi"]


TIMED = {
    "a.srt": "1\n00:00:01,000 --> 00:00:02,500\n<i>ANN:</i> One\ntwo.\n\n"
    "2\n00:00:02,500 --> 0:1:04,0\n{\\an8}BOB: 3 4\n",
    "a.vtt": "WEBVTT - x\n\nNOTE a\nb\n\nfirst\n00:01.000 --> 00:02.500 line:0\n<v ANN>One two.\n\n"
    "00:02.500 --> 01:04.000\n<v.loud BOB>3&nbsp;4</v>\n",
    "a.sbv": "0:00:01.000,0:00:02.500\nANN: One two.\n\n0:00:02.500,0:01:04.000\n>> BOB: 3 4\n",
    "whisper.txt": "[00:01.000 --> 00:02.500]  ANN: One two.\n[00:02.500 --> 01:04.000]  [BOB]: 3 4\n",
    "seconds.txt": "[1.00s -> 2.50s] ANN: One two.\n[2.50s -> 64.00s] BOB: 3 4\n",
    "stamps.txt": "[00:00:01.0] ANN: One two. [00:00:02.5]\nBOB: 3 4 [00:01:04.0]\n",
    "f4.txt": "#00:00:01-0#\nANN: One two. #00:00:02-5#\nBOB: 3 4 #00:01:04-0#\n",
    "audacity.txt": "1,0\t2,5\tANN: One two.\n\\\t100\t200\n2,5\t64,0\tBOB: 3 4\n",
    "a.json": '{"segments": [{"start": 1, "end": 2.5, "text": " One two.", "speaker": "ANN"},'
    '{"start": 2.5, "end": 64, "text": "3 4", "speaker": "BOB"}]}',
    "coloured.txt": "\x1b[2K[00:01.000 --> 00:02.500]  ANN: \x1b[38;5;71mOn\x1b[0m\x1b[31me\x1b(B\x1b[m two.\n"
    "\x1b[1m[00:02.500 --> 01:04.000]\x1b[0m  BOB: 3 4\n",
    "text_last.csv": 'start,end,speaker,text\n1,2.5,ANN,"One\n\ntwo."\n2.5,64,BOB,"3\n4"\n',
    "text_first.csv": 'text;start;end;speaker\n"One\ntwo.";1;2,5;ANN\n"3\n4";2,5;64;BOB\n',
    "a.tsv": 'start\ttext\tend\tspeaker\n1\t"One\ntwo."\t2.5\tANN\n2.5\t3 4\t64\tBOB\n',
}


@pytest.mark.parametrize("name", TIMED)
def test_the_ways_to_time_two_speakers(tmp_path, name):
    (tmp_path / name).write_text(TIMED[name], "utf-16", newline="\r\n")
    found = [(p.audio.start, p.audio.end, p.speaker, " ".join(p.text.split())) for p in read_passages(tmp_path / name)]
    assert found == [(1, 2.5, "ANN", "One two."), (2.5, 64, "BOB", "3 4")]


@settings(max_examples=200)
@given(st.sampled_from(list(TIMED)).flatmap(lambda name: st.tuples(st.just(name), damaged(TIMED[name]))))
def test_any_timed_text_gives_passages_or_our_error(tmp_path, case):
    (tmp_path / case[0]).write_text(case[1], "utf-8")
    with suppress(InputError):
        assert all(p.audio.end is None or p.audio.start <= p.audio.end for p in read_passages(tmp_path / case[0]))


@pytest.mark.parametrize(
    "text", ["Ann  0:00\nOne two.\n\nBob  0:03\nThree.", "Ann (00:00): One two.\nBob (00:03): Three."]
)
def test_stamps_in_whole_seconds_are_rough(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    found = [(p.audio.start, p.audio.end, p.speaker, p.text, p.is_rough) for p in read_passages(tmp_path / "a.txt")]
    assert found == [(0, 3, "Ann", "One two.", True), (3, None, "Bob", "Three.", True)]


@pytest.mark.parametrize("text", ["10:30 is when we meet", "See John (3:16) for that", "He said: go", "At 5:30 go"])
def test_a_time_of_day_is_no_stamp_and_a_clause_no_label(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    assert read_passages(tmp_path / "a.txt") == [
        Recording("a", AudioSource(tmp_path / "a.wav"), text, None, tmp_path / "a.txt")
    ]


def test_a_quotation_in_a_table_swallows_no_row(tmp_path):
    rows = 'start,end,text\n1,2,"Go on\n3,4,and stop"\n5,6,"Go\n7,8,"no ""more""\nnow"\n'
    (tmp_path / "a.csv").write_text(rows)
    found = [(p.line, p.audio.start, p.text) for p in read_passages(tmp_path / "a.csv")]
    assert found == [(2, 1, "Go on"), (3, 3, "and stop"), (4, 5, "Go"), (5, 7, 'no "more"\nnow')]
    (tmp_path / "a.csv").write_text(rows + '9,10,"never\nclosed\n')
    with pytest.raises(InputError, match=r"line 8.*quotes"):
        read_passages(tmp_path / "a.csv")


def test_a_faulty_cue_is_refused_with_its_line(tmp_path):
    (tmp_path / "a.srt").write_text("1\n00:00:01,000 --> 00:00:02,000\ngo\n\n2\n00:00:0x,000 --> 00:00:04,000\nno\n")
    with pytest.raises(InputError, match="line 6"):
        read_passages(tmp_path / "a.srt")


TURNS = [(0, 2, "one two"), (3, 5, "three four"), (6, 8, "five six")]
OVERLAPPING = [(start + 0.5, end - 0.2, "go on") for start, end, _ in TURNS]
WORDS = [(start + n, start + n + 1, word) for start, _, text in TURNS for n, word in enumerate(text.split())]


@pytest.mark.parametrize(
    ("tiers", "speakers", "unused"),
    [
        ({"Ann": TURNS, "Bob": OVERLAPPING}, {"Ann", "Bob"}, None),
        ({"Ann": TURNS[:1], "Bob": [(0, 2, "go on")]}, {"Ann", "Bob"}, None),
        ({"Ann": TURNS, "Deutsch": [(start, end, "so so") for start, end, _ in TURNS]}, {None}, "Deutsch"),
        ({"notes": OVERLAPPING, "tx@Ann": TURNS, "ft@Ann": TURNS, "tx@Bob": OVERLAPPING}, {"Ann", "Bob"}, "ft@Ann"),
        ({"Ann": TURNS, "words": WORDS}, {None}, "Ann"),
        ({"Ann": TURNS, "Ann - words": WORDS, "Bob": OVERLAPPING}, {"Ann", "Bob"}, "Ann"),
        ({"text": TURNS[:1], "Bob": TURNS[1:]}, {"text", "Bob"}, None),
    ],
)
def test_which_tiers_are_speakers(tmp_path, tiers, speakers, unused):
    write_textgrid_file(tmp_path / "a.TextGrid", tiers, 9)
    notes = []
    assert {p.speaker for p in read_passages(tmp_path / "a.TextGrid", notes=notes)} == speakers
    assert f'"{unused}"' in notes[0].partition("not from")[2] if unused else not notes
    last = list(tiers)[-1]
    chosen = read_passages(tmp_path / "a.TextGrid", tiers=[last.upper()])
    assert " ".join(p.text for p in chosen) == " ".join(text for *_, text in tiers[last])
