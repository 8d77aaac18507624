"""Small folders of tones with transcripts, laid out as users lay out theirs."""

import numpy as np
import pympi
import soundfile

from hmmtorch.corpora import DataConfig, load_corpus
from hmmtorch.formats.textgrid import Tier, write_textgrid
from hmmtorch.segments import Segment


def tone(seconds=0.3, rate=16000):
    return 0.5 * np.sin(2 * np.pi * 440 * np.arange(round(seconds * rate)) / rate)


def write_tone(path, seconds=0.3, rate=16000, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, tone(seconds, rate), rate, **options)
    return path


def write_pairs(root, transcripts):
    """`transcripts` maps a transcript's path to its text or bytes; each gets a WAV file beside it."""
    for name, text in transcripts.items():
        write_tone((root / name).with_suffix(".wav"))
        (root / name).write_bytes(text.encode() if isinstance(text, str) else text)


def write_textgrid_file(path, tiers, duration, points=()):
    """`tiers` maps a name to (start, end, label). Those that are named in `points` are point tiers."""
    segments = {name: [Segment(label, start, end) for start, end, label in spans] for name, spans in tiers.items()}
    write_textgrid(path, [Tier(name, segments[name], has_points=name in points) for name in tiers], duration)


def write_elan_file(path, turns):
    """As documenters of languages lay one out: for each speaker references, their text, and its translation."""
    file = pympi.Eaf()
    file.add_linguistic_type("same", "Symbolic_Association", timealignable=False)
    for speaker, own in turns.items():
        file.add_tier(f"ref@{speaker}", part=speaker)
        for name in "tx", "Deutsch":
            file.add_tier(f"{name}@{speaker}", "same", f"ref@{speaker}", part=speaker)
        for start, end, text in own:
            file.add_annotation(f"ref@{speaker}", round(1000 * start), round(1000 * end), "talk.001")
            for name, label in ("tx", text), ("Deutsch", "so so"):
                file.add_ref_annotation(f"{name}@{speaker}", f"ref@{speaker}", round(500 * (start + end)), label)
    file.to_file(str(path))


def load(root, name="folder", **settings):
    return load_corpus(DataConfig(name, str(root), **settings))


def everything(corpus):
    return {utterance.id: utterance for utterance in (*corpus.train, *corpus.validation, *corpus.test)}


def words(corpus):
    return {name: " ".join(utterance.words) for name, utterance in everything(corpus).items()}


def speakers(utterances):
    return {utterance.speaker for utterance in utterances}


def problem_with(problems, *parts):
    """Whether exactly one problem holds all of `parts`."""
    return sum(all(part in problem for part in parts) for problem in problems) == 1
