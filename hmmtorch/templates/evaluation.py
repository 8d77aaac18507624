"""Enrolling a corpus, and testing on it."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch

from hmmtorch.data.corpus import Utterance
from hmmtorch.formats.audio import read_audio
from hmmtorch.results import Recognition
from hmmtorch.templates.engine import TemplateEngine, template_fault
from hmmtorch.templates.patterns import Pattern

FOLDS = 5
_FILES_AT_ONCE = 128


class LabelledTake(NamedTuple):
    """`said` is spelled as the recogniser spells it. A silent recording has no `pattern`."""

    id: str
    said: str
    pattern: Pattern | None


class TemplateTrial(NamedTuple):
    """One test: a recording, what was heard in it, and the recogniser that heard it."""

    recording: LabelledTake
    result: Recognition
    engine: TemplateEngine

    @property
    def right(self) -> bool:
        return self.result.text == self.recording.said


def read_recordings(
    engine: TemplateEngine, utterances: Sequence[Utterance], unreadable: Sequence[Utterance] = ()
) -> list[LabelledTake]:
    """The utterances' words and patterns. Those that are `unreadable` come last, and are taken as silent."""
    patterns: list[Pattern | None] = []
    for start in range(0, len(utterances), _FILES_AT_ONCE):
        files = [utterance.audio for utterance in utterances[start : start + _FILES_AT_ONCE]]
        patterns += engine.patterns([torch.from_numpy(read_audio(file, engine.sample_rate).samples) for file in files])
    utterances, patterns = [*utterances, *unreadable], patterns + [None] * len(unreadable)
    labels = {words: engine.label(" ".join(words)) for words in {utterance.words for utterance in utterances}}
    return [LabelledTake(u.id, labels[u.words], pattern) for u, pattern in zip(utterances, patterns, strict=True)]


def enrol_utterances(engine: TemplateEngine, utterances: Sequence[Utterance]) -> tuple[list[LabelledTake], list[str]]:
    """The recordings that were enrolled, and what is wrong with the others."""
    enrolled, problems, by_word = [], [], defaultdict(list)
    for utterance, recording in zip(utterances, read_recordings(engine, utterances), strict=True):
        if fault := template_fault(recording.pattern):
            problems.append(f"{utterance.audio.path}: {fault}")
        elif recording.pattern:
            enrolled.append(recording)
            by_word[recording.said].append(recording.pattern)
    for word, patterns in by_word.items():
        engine.add(word, patterns)
    return enrolled, problems


def run_trials(engine: TemplateEngine, recordings: Sequence[LabelledTake]) -> list[TemplateTrial]:
    results = engine.classify([recording.pattern for recording in recordings])
    return [TemplateTrial(recording, result, engine) for recording, result in zip(recordings, results, strict=True)]


def cross_validate(engine: TemplateEngine, enrolled: Sequence[LabelledTake]) -> list[TemplateTrial]:
    """Recognise each enrolled recording without the fold that holds it. Folds share each word's recordings evenly.

    A word's only recording stays a template throughout, and is not tested. Copies of a recording leave together.
    """
    digests = defaultdict(list)
    for example in engine.examples:
        digests[example.word].append(example.digest)
    folds = {digest: at % FOLDS for takes in digests.values() if len(takes) > 1 for at, digest in enumerate(takes)}
    trials = []
    for fold in range(FOLDS):
        held = [take for take in enrolled if take.pattern and folds.get(take.pattern.digest) == fold]
        left_out = {take.pattern.digest for take in held if take.pattern}
        rest = replace(engine, examples=[example for example in engine.examples if example.digest not in left_out])
        trials += run_trials(rest, held) if rest.examples else []
    return sorted(trials, key=lambda trial: trial.recording.id)
