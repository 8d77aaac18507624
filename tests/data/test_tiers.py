from hmmtorch.data.transcripts import read_passages
from hmmtorch.formats.elan import read_elan

TIMES = {"t0": 0, "t1": 900, "t2": 1500, "t3": 2400, "x": None, "y": None}


def timed(name, first, last, label):
    return f'ALIGNABLE_ANNOTATION ANNOTATION_ID="{name}" TIME_SLOT_REF1="{first}" TIME_SLOT_REF2="{last}"', label


def under(name, parent, label, previous=None):
    link = f' PREVIOUS_ANNOTATION="{previous}"' if previous else ""
    return f'REF_ANNOTATION ANNOTATION_ID="{name}" ANNOTATION_REF="{parent}"{link}', label


def write(path, tiers):
    """`tiers` maps a name, or a name and its parent's, to annotations."""
    parts = ["<ANNOTATION_DOCUMENT><HEADER/><TIME_ORDER>"]
    for slot, time in TIMES.items():
        parts.append(f'<TIME_SLOT TIME_SLOT_ID="{slot}"' + ("/>" if time is None else f' TIME_VALUE="{time}"/>'))
    parts.append("</TIME_ORDER>")
    for names, annotations in tiers.items():
        parts.append('<TIER TIER_ID="' + names.replace(" ", '" PARENT_REF="') + '">')
        for tag, label in annotations:
            parts.append(
                f"<ANNOTATION><{tag}><ANNOTATION_VALUE>{label}</ANNOTATION_VALUE></{tag.split()[0]}></ANNOTATION>"
            )
        parts.append("</TIER>")
    path.write_text("\n".join([*parts, "</ANNOTATION_DOCUMENT>"]))
    return path


def test_parts_follow_their_links_and_not_the_order_of_the_file(tmp_path):
    tiers = {
        "ref": [timed("r", "t0", "t1", "talk.1"), timed("s", "t2", "t3", "talk.2")],
        "words ref": [
            under("c", "r", "three", "b"),
            under("d", "s", "four"),
            under("a", "r", "one"),
            under("b", "r", "two", "a"),
        ],
        "phones ref": [timed("n", "y", "t1", "n"), timed("w", "t0", "x", "w"), timed("v", "x", "y", "v")],
    }
    path = write(tmp_path / "a.eaf", tiers)
    _, words, phones = ([(round(x.start, 3), x.label) for x in tier.intervals] for tier in read_elan(path).tiers)
    assert words == [(0, "one"), (0.3, "two"), (0.6, "three"), (1.5, "four")]
    assert phones == [(0, "w"), (0.3, "v"), (0.6, "n")]
    # Even shares of a sentence are not the times of its words.
    found = [(each.audio.start, each.audio.end, each.text, each.word_segments) for each in read_passages(path)]
    assert found == [(0, 0.9, "one two three", ()), (1.5, 2.4, "four", ())]


def test_tiers_of_codes_are_no_speakers(tmp_path):
    tiers = {
        "Ann": [timed("a", "t0", "t1", "go on")],
        "kind Ann": [under("k", "a", "C")],
        "grade kind": [under("g", "k", "W")],
        "Bob": [timed("b", "t2", "t3", "stop it")],
        "number": [timed("n", "t0", "t3", "1")],
        "on_off": [timed("o", "t0", "t2", "0_1500")],
        "part": [timed("p", "t1", "t3", "random_2")],
    }
    found = [(each.speaker, each.text) for each in read_passages(write(tmp_path / "a.eaf", tiers))]
    assert found == [("Ann", "go on"), ("Bob", "stop it")]
    assert [each.text for each in read_passages(write(tmp_path / "a.eaf", {"Ann": tiers["number"]}))] == ["1"]
