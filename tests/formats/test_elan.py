from contextlib import suppress

import pympi
import pytest
from damage import damaged
from hypothesis import given, settings
from recordings import write_elan_file

from hmmtorch.data.transcripts import read_passages
from hmmtorch.errors import InputError
from hmmtorch.formats.elan import read_elan, write_elan
from hmmtorch.formats.textgrid import Tier
from hmmtorch.segments import Segment

SMALL = """<?xml version="1.0" encoding="UTF-8"?>
<ANNOTATION_DOCUMENT><HEADER><MEDIA_DESCRIPTOR MEDIA_URL="file:///C:/my%20talk.wav" TIME_ORIGIN="1000"/></HEADER>
<TIME_ORDER><TIME_SLOT TIME_SLOT_ID="ts1" TIME_VALUE="0"/><TIME_SLOT TIME_SLOT_ID="ts2"/>
<TIME_SLOT TIME_SLOT_ID="ts3" TIME_VALUE="2000"/></TIME_ORDER><TIER TIER_ID="words">
<ANNOTATION><ALIGNABLE_ANNOTATION ANNOTATION_ID="a1" TIME_SLOT_REF1="ts1" TIME_SLOT_REF2="ts2">
<ANNOTATION_VALUE>R&amp;D</ANNOTATION_VALUE></ALIGNABLE_ANNOTATION></ANNOTATION>
<ANNOTATION><ALIGNABLE_ANNOTATION ANNOTATION_ID="a2" TIME_SLOT_REF1="ts2" TIME_SLOT_REF2="ts3">
<ANNOTATION_VALUE>é</ANNOTATION_VALUE></ALIGNABLE_ANNOTATION></ANNOTATION></TIER></ANNOTATION_DOCUMENT>
"""


def test_speech_under_a_tier_of_references_as_pympi_writes_it(tmp_path):
    write_elan_file(tmp_path / "a.eaf", {"Ann": [(0.5, 2, "one two")], "Bob": [(1, 3, "go on")]})
    found = [(p.audio.start, p.audio.end, p.speaker, p.text) for p in read_passages(tmp_path / "a.eaf")]
    assert found == [(0.5, 2, "Ann", "one two"), (1, 3, "Bob", "go on")]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_origin_and_a_time_that_was_never_set(tmp_path, encoding):
    (tmp_path / "a.eaf").write_text(SMALL, encoding)
    [tier], media = read_elan(tmp_path / "a.eaf")
    assert (tier.intervals, media) == ([("R&D", 1, 2), ("é", 2, 3)], ["my talk.wav"])
    assert [tier.lines[interval] for interval in tier.intervals] == [5, 7]


def test_new_tiers_join_the_users_own_in_their_time(tmp_path):
    (tmp_path / "a.eaf").write_text(SMALL, "utf-8")
    write_elan(
        tmp_path / "out/b.eaf", [Tier("words", [Segment("<x>", 1.25, 2)])], tmp_path / "my talk.wav", tmp_path / "a.eaf"
    )
    tiers = {tier.name: tier.intervals for tier in read_elan(tmp_path / "out/b.eaf").tiers}
    assert tiers == {"words (given)": [("R&D", 1, 2), ("é", 2, 3)], "words": [("<x>", 1.25, 2)]}


def test_pympi_reads_a_new_file(tmp_path):
    write_elan(
        tmp_path / "out/a.eaf", [Tier("A - words", [Segment("好", 0.1, 0.5)], participant="A")], tmp_path / "a.wav"
    )
    file = pympi.Eaf(str(tmp_path / "out/a.eaf"))
    assert file.get_annotation_data_for_tier("A - words") == [(100, 500, "好")]
    assert file.get_parameters_for_tier("A - words")["PARTICIPANT"] == "A"
    assert (tmp_path / "out" / file.media_descriptors[0]["RELATIVE_MEDIA_URL"]).resolve() == tmp_path / "a.wav"


def test_entities_are_never_expanded(tmp_path):
    (tmp_path / "a.eaf").write_text(SMALL.replace("?>", '?><!DOCTYPE x [<!ENTITY e "x">]>'), "utf-8")
    with pytest.raises(InputError, match="document type"):
        read_elan(tmp_path / "a.eaf")


@settings(max_examples=200)
@given(damaged(SMALL))
def test_any_text_gives_tiers_or_our_error(tmp_path, text):
    (tmp_path / "a.eaf").write_text(text, "utf-8")
    with suppress(InputError):
        assert all(each.duration >= 0 for tier in read_elan(tmp_path / "a.eaf").tiers for each in tier.intervals)
