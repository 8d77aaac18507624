import contextlib
import unicodedata

import pytest
from damage import damaged
from hypothesis import given, settings
from hypothesis import strategies as st

from hmmtorch.errors import InputError
from hmmtorch.htk.formats.labels import Label, parse_labels, parse_mlf, read_mlf, write_mlf

MLF = """#!MLF!#
"*/a.rec"
0 1800000 s2 -1.5 sil -2.5 SENT-END
1800000 2200000 7 -3
///
"two words"
'em
\\344\\270\\255\\346\\226\\207
.
"C:\\data\\b.lab"
.
"""


def test_an_mlf_has_levels_alternatives_quotes_and_octal_codes():
    assert parse_mlf(MLF, "mlf") == {
        "*/a.rec": [
            [Label("s2", 0, 0.18, -1.5, (("sil", -2.5), ("SENT-END", None))), Label("7", 0.18, 0.22, -3)],
            [Label("two words"), Label("'em"), Label("中文")],
        ],
        "C:/data/b.lab": [[]],
    }


def test_octal_codes_in_a_legacy_encoding_need_its_name():
    with pytest.raises(InputError, match=r"line 1.*--encoding"):
        parse_labels("\\326\\320", "lab")
    assert parse_labels("\\326\\320", "lab", "gbk") == [[Label("中")]]


@given(st.text(st.sampled_from("a1.-/ \\\"'中\t*"), min_size=1).map(lambda name: unicodedata.normalize("NFC", name)))
def test_any_name_survives_writing(tmp_path, name):
    labels = [[Label(name), Label(name, 0.5, 0.75, -1.25, ((name, None),))], []]
    write_mlf(tmp_path / "a.mlf", {"*/a.lab": labels})
    assert list(read_mlf(tmp_path / "a.mlf").values()) == [labels]


@pytest.mark.parametrize("name", ["align.mlf", "nbest5.mlf"])
def test_hvites_files_are_written_back_unchanged(data_root, tmp_path, name):
    write_mlf(tmp_path / name, read_mlf(data_root / "htk/decode" / name))
    assert (tmp_path / name).read_text() == (data_root / "htk/decode" / name).read_text()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('"*/a.lab"\nx\n', "cut short"),
        ('"*/a.lab"\nx\n"*/b.lab"\n.\n', "line 4.*not ended"),
        ('"*/a.lab"\n.\n"*/a.lab"\n.\n', "twice"),
        ('"*" -> "labels"\n', "search paths"),
        ('"*/a.lab"\n0 100\n.\n', "line 3.*label after the times"),
    ],
)
def test_a_faulty_mlf_is_refused_with_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse_mlf("#!MLF!#\n" + text, "mlf")


@settings(max_examples=200)
@given(damaged(MLF))
def test_a_damaged_mlf_is_read_or_refused(text):
    with contextlib.suppress(InputError):
        assert all(parse_mlf(text, "mlf").values())
