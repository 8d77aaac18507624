"""Learning from the alignments how often each pronunciation is used, and how often silence follows it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from hmmtorch.ops.processes import from_all_processes
from hmmtorch.recognizer import Recognizer
from hmmtorch.text.lexicon import SILENCE, Lexicon, Pronunciation
from hmmtorch.training.alignments import aligned_batches, has_weight
from hmmtorch.training.data import SpeechDataModule
from hmmtorch.training.training_set import TrainingSet

# A pronunciation's own count of pauses is smoothed with this many uses at the rate of all words.
_PAUSE_PRIOR_USES = 4.0
# A word, its units, and whether silence followed it. None stands for the end of the utterance.
_Use = tuple[str, tuple[str, ...], bool | None]


def weigh_pronunciations(
    recognizer: Recognizer, data: SpeechDataModule, variants: bool = True, pauses: bool = False
) -> None:
    """Learn probabilities for the lexicon.

    Args:
        recognizer: gets the new lexicon, in place.
        data: its training set is counted.
        variants: weigh each pronunciation by how often it is chosen, relative to the word's commonest.
        pauses: give each the probability that silence follows it within an utterance.
    """
    speech, lexicon = TrainingSet(recognizer, data), recognizer.lang.lexicon
    if not pauses and all(len(lexicon[word]) == 1 for e in data.examples_in_use() for word in e.utterance.words):
        return
    counts = sum(from_all_processes([Counter(_uses(speech))], speech.processes), Counter[_Use]())
    paused, unbroken = (sum(n for key, n in counts.items() if key[2] is kind) + 1 for kind in (True, False))
    rate, heard = paused / (paused + unbroken), {key[0] for key in counts}

    def weighed(word: str) -> Iterator[Pronunciation]:
        uses = [[counts[word, way.sounds, kind] for kind in (True, False, None)] for way in lexicon[word]]
        for way, (with_pause, without_pause, at_end) in zip(lexicon[word], uses, strict=True):
            if variants and word in heard:
                way = replace(way, probability=(with_pause + without_pause + at_end + 1) / (max(map(sum, uses)) + 1))
            pause = (with_pause + _PAUSE_PRIOR_USES * rate) / (with_pause + without_pause + _PAUSE_PRIOR_USES)
            yield replace(way, pause=round(max(pause, 1e-4), 5)) if pauses else way

    recognizer.engine = replace(recognizer.hmm_engine(), lexicon=Lexicon({word: weighed(word) for word in lexicon}))


def with_other_words(trained: Lexicon, whole: Lexicon) -> Lexicon:
    """`whole` with what was learned for the `trained` part of it. The other words get a rare word's pauses."""
    learned = [way.pause for ways in trained.values() for way in ways if way.pause is not None]
    usual = round(float(np.mean(learned)), 5) if learned else None

    def unheard(word: str) -> list[Pronunciation]:
        return [Pronunciation(way.units, way.probability, way.output, way.pause or usual) for way in whole[word]]

    return Lexicon({word: trained[word] if word in trained else unheard(word) for word in whole})


def _uses(speech: TrainingSet) -> Iterator[_Use]:
    if speech.state.alignments is None:
        batches = ((aligned.batch.words, aligned.units) for aligned in aligned_batches(speech))
    else:
        batches = ((b.words, b.alignments) for b in speech.batches() if b.alignments and has_weight(b))
    for transcripts, units in batches:
        for index, words in enumerate(transcripts):
            runs = [
                (word, tuple(units.names[row[0]] for row in rows))
                for word, rows in groupby(units[index].tolist(), key=lambda row: row[2])
            ]
            for (word, sounds), following in zip(runs, [*runs[1:], (-1, ())], strict=False):
                if word >= 0:
                    yield words[word], sounds, None if word + 1 == len(words) else following == (-1, (SILENCE,))
