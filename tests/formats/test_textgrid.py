from contextlib import suppress
from itertools import pairwise

import pytest
from damage import damaged
from hypothesis import given, settings
from hypothesis import strategies as st
from praatio import textgrid
from recordings import write_textgrid_file

from hmmtorch.errors import InputError
from hmmtorch.formats.textgrid import read_textgrid

SHORT = """File type = "ooTextFile"
Object class = "TextGrid"
-0 2 <exists> 2 ! 2 tiers
"TextTier" "bell" 0 2 1 0.5 "ding"
"IntervalTier" "words" 0 2 3
0 1e-05 ""
1e-05 1 "say ""hi""!"
1 2 "item [2]: 7"
"""


def opened(path, empty):
    return textgrid.openTextgrid(str(path), empty, reportingMode="error", duplicateNamesMode="rename")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_short_form_with_points_quotes_and_exponents(tmp_path, encoding):
    (tmp_path / "a").write_text(SHORT, encoding)
    [tier] = read_textgrid(tmp_path / "a")
    assert (tier.name, tier.intervals) == ("words", [('say "hi"!', 1e-5, 1), ("item [2]: 7", 1, 2)])
    assert [tier.lines[interval] for interval in tier.intervals] == [7, 8]


def test_a_truncated_file_is_refused_with_its_line(tmp_path):
    (tmp_path / "a").write_text(SHORT[:-15])
    with pytest.raises(InputError, match="line 8: the file ends too early"):
        read_textgrid(tmp_path / "a")


def test_files_that_other_tools_wrote_read_as_in_praatio(data_root):
    paths = sorted((data_root / "formats/praatio").glob("*.TextGrid"))
    assert paths
    for path in paths:
        tiers = [tier for tier in opened(path, False).tiers if tier.tierType == "IntervalTier"]
        expected = [[(entry.label, entry.start, entry.end) for entry in tier.entries] for tier in tiers]
        assert [tier.intervals for tier in read_textgrid(path)] == expected


def test_gaps_are_filled_and_the_last_interval_is_cut(tmp_path):
    write_textgrid_file(
        tmp_path / "a", {"words": [(0.1, 0.1 + 0.2, '"Ça"'), (0.3, 0.52, "好")], "phones": []}, 0.5000625
    )
    words, phones = ([tuple(entry) for entry in tier.entries] for tier in opened(tmp_path / "a", True).tiers)
    assert words == [(0, 0.1, ""), (0.1, 0.3, '"Ça"'), (0.3, 0.5000625, "好")]
    assert phones == [(0, 0.5000625, "")]


@given(st.lists(st.tuples(st.floats(-1, 3), st.floats(-1, 3), st.just("x"))), st.floats(0.001, 2))
def test_any_intervals_tile_the_recording(tmp_path, intervals, duration):
    write_textgrid_file(tmp_path / "a", {"words": intervals}, duration)
    entries = opened(tmp_path / "a", True).tiers[0].entries
    assert (entries[0].start, entries[-1].end) == (0, duration)
    assert all(first.end == second.start for first, second in pairwise(entries))


@settings(max_examples=150)
@given(damaged(SHORT))
def test_any_text_gives_tiers_or_our_error(tmp_path, text):
    (tmp_path / "a").write_text(text, "utf-8")
    with suppress(InputError):
        assert all(i.start <= i.end for tier in read_textgrid(tmp_path / "a") for i in tier.intervals)
