import pytest
from damage import damaged
from hypothesis import given

from hmmtorch.errors import InputError
from hmmtorch.htk.formats.script import ScriptEntry, read_htk_script

GOOD = 'a.wav feat\\a.htk\n\n"my take.wav"\t\'say "a".htk\'\npart.plp=all.plp[143,291] it\'s[1].wav\n'


def test_reads_quotes_aliases_and_segments_and_writes_them_back(tmp_path):
    (tmp_path / "in.scp").write_bytes(GOOD.replace("\n", "\r\n").encode("utf-16"))
    entries = read_htk_script(tmp_path / "in.scp")
    assert entries == [
        *(ScriptEntry(path, line=1) for path in ("a.wav", "feat\\a.htk")),
        *(ScriptEntry(path, line=3) for path in ("my take.wav", 'say "a".htk')),
        ScriptEntry("all.plp", "part.plp", (143, 291), 4),
        ScriptEntry("it's[1].wav", line=4),
    ]


def test_a_folder_with_an_equals_sign_is_no_alias(tmp_path):
    (tmp_path / "features=plp").mkdir()
    (tmp_path / "in.scp").write_text(str(tmp_path / "features=plp/a.wav"))
    assert read_htk_script(tmp_path / "in.scp")[0].path == str(tmp_path / "features=plp/a.wav")


@pytest.mark.parametrize("line", ['"a.wav b.htk', "a.wav[9,2]", "a=", '""'])
def test_a_bad_line_is_named(tmp_path, line):
    (tmp_path / "in.scp").write_text(f"good.wav\n{line}\n")
    with pytest.raises(InputError, match="line 2"):
        read_htk_script(tmp_path / "in.scp")


@given(text=damaged(GOOD))
def test_damage_gives_names_or_an_input_error(tmp_path, text):
    (tmp_path / "in.scp").write_text(text, encoding="utf-8")
    try:
        entries = read_htk_script(tmp_path / "in.scp")
    except InputError as error:
        assert "in.scp" in str(error)
    else:
        assert all(entry.path for entry in entries)
