"""Ten commands among noises, other words and sentences in one stream: with our verifier, and by PocketSphinx.

PocketSphinx has its own wideband English model, and hears the 8 kHz recordings resampled. It is given the ten words as
a grammar, and as key phrases at the threshold that obeys the most commands less false ones on held-out speakers.
"""

import random
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.live_audio import Heard, Joined, listen, sphinx_grammar, sphinx_key_phrases, sphinx_listen, timed
from benchmarks.runs import trained_run
from benchmarks.timing import Row
from hmmtorch.corpora import load_corpus
from hmmtorch.data.corpus import Utterance
from hmmtorch.formats.audio import read_audio
from hmmtorch.metrics.intervals import wilson_interval
from hmmtorch.recognizer import Recognizer
from hmmtorch.verification.sounds import find_oov

THRESHOLDS = 1e10, 1e5, 1.0, 1e-5, 1e-10
HELD_OUT_STEP = 6


class Tally(NamedTuple):
    """`wrong` commands came of a command, and `false` ones of any other sound."""

    obeyed: int
    wrong: int
    false: int


def rows(threads: int, data: Path | None) -> Iterator[Row]:
    if data is None:
        raise SystemExit("This benchmark needs --data, a folder that holds commands/ and oov/.")
    source = ["data=speech_commands", f"data.root={data}/commands"]
    plain = trained_run("commands", [*source, "model=syllable"])
    run = trained_run("verified", [*source, f"model_dir={plain}", f"oov_root={data}/oov"], "verifier")
    corpus, oov = load_corpus("speech_commands", root=data / "commands"), find_oov(data / "oov")

    said, joined = mixed([*corpus.validation, *(u for kind in oov.train.values() for u in kind)][::HELD_OUT_STEP])
    decoders = {threshold: sphinx_key_phrases(list(corpus.lexicon), threshold) for threshold in THRESHOLDS}
    tallies = {
        threshold: tally(said, joined, sphinx_listen(decoder, joined.samples))
        for threshold, decoder in decoders.items()
    }
    threshold = max(tallies, key=lambda each: tallies[each].obeyed - tallies[each].wrong - tallies[each].false)

    said, joined = mixed([*corpus.test, *(u for kind in oov.test.values() for u in kind)])
    heard, seconds = timed(lambda: listen(Recognizer.load(run), joined.samples))
    ours, total, hours = tally(said, joined, heard), len(corpus.test), joined.seconds / 3600
    peers = {"grammar": sphinx_grammar(list(corpus.lexicon)), f"key phrases at {threshold:g}": decoders[threshold]}
    for kind, decoder in peers.items():
        heard, its_seconds = timed(partial(sphinx_listen, decoder, joined.samples))
        theirs, peer = tally(said, joined, heard), f"PocketSphinx's {kind}"
        counts = ("{} ({:.1f} to {:.1f}%)".format(t.obeyed, *wilson_interval(t.obeyed, total)) for t in (ours, theirs))
        missed, its_missed = (100 - 100 * counts.obeyed / total for counts in (ours, theirs))
        note = f"obeyed: {' and '.join(counts)}"
        yield Row(f"Of {total} commands, not obeyed", peer, missed, its_missed, None, "%", note)
        for name, (mine, its) in {"Wrong": (ours.wrong, theirs.wrong), "False": (ours.false, theirs.false)}.items():
            note = f"{mine} and {its}, with {len(said) - total} other sounds in {hours:.2f} hours"
            yield Row(f"{name} commands", peer, max(mine, 1e-3) / hours, its / hours, None, "an hour", note)
        yield Row("CPU time, with our verifier", peer, seconds, its_seconds)


def mixed(utterances: Sequence[Utterance]) -> tuple[list[tuple[str, ...]], Joined]:
    order = random.Random(0).sample(utterances, len(utterances))
    return [u.words for u in order], Joined.of((read_audio(u.audio) for u in order), noise=1e-4)


def tally(said: Sequence[tuple[str, ...]], joined: Joined, heard: list[Heard]) -> Tally:
    """A command is obeyed if it is heard, and every other word that is heard counts against."""
    pairs = [(words, [w.text for w in found]) for words, found in zip(said, joined.by_recording(heard), strict=True)]
    obeyed = sum(words[0] in found for words, found in pairs if words)
    of_commands = sum(len(found) for words, found in pairs if words)
    return Tally(obeyed, of_commands - obeyed, len(heard) - of_commands)
