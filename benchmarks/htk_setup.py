"""One model of AN4 and the same features, for hmmtorch and for HTK's programs."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from benchmarks.an4_model import an4_model
from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.features.cache import cached_examples
from hmmtorch.htk.exporting import write_for_htk
from hmmtorch.htk.formats.parameters import write_htk_parameters
from hmmtorch.models.acoustic import acoustic_model
from hmmtorch.recognizer import Recognizer


@dataclass(frozen=True)
class Setup:
    """`scratch` holds what `write_for_htk` wrote, and the parameter files. `weights` are HVite's -s, -r and -p."""

    corpus: Corpus
    model: Path
    scratch: tempfile.TemporaryDirectory[str]
    weights: list[str]

    @property
    def folder(self) -> Path:
        return Path(self.scratch.name)

    def feature_file(self, utterance: Utterance) -> Path:
        return self.folder / "features" / f"{utterance.id}.htk"

    def scripts(self, name: str, utterances: Sequence[Utterance], shares: int) -> list[str]:
        """A script file for each of `shares` processes."""
        names = [f"{name}{share}.scp" for share in range(shares)]
        for share, script in enumerate(names):
            write_htk_script(self.folder / script, [[self.feature_file(u)] for u in utterances[share::shares]])
        return names

    def run(self, *commands: Sequence[str]) -> list[str]:
        """What each command prints. They run side by side, since HTK's programs have no threads."""

        def output(command: Sequence[str]) -> str:
            done = subprocess.run(command, cwd=self.folder, capture_output=True, text=True)
            if done.returncode:
                raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr}")
            return done.stdout

        with ThreadPoolExecutor(len(commands)) as pool:
            return list(pool.map(output, commands))


@cache
def prepare(data: Path | None) -> Setup | None:
    """None, with the reason printed, without HTK or data."""
    if data is None or not all(map(shutil.which, ("HVite", "HERest"))):
        print("Skipping em and decoding: they need HVite and HERest on PATH, and --data with an4/.", file=sys.stderr)
        return None
    scratch = tempfile.TemporaryDirectory()
    corpus, run = an4_model(data)
    engine = Recognizer.load(run).hmm_engine()
    settings, front_end = engine.settings, acoustic_model(engine.model, "be run by HTK").front_end
    network = engine.word_network()
    flags = write_for_htk(Path(scratch.name), engine.model, engine.lexicon, network, settings.language_weight, print)
    weights = [*flags[flags.index("-s") :], "-p", f"{settings.word_penalty:g}"]
    setup = Setup(corpus, run, scratch, weights)
    for example in cached_examples(front_end, corpus.train + corpus.validation + corpus.test):
        file = setup.feature_file(example.utterance)
        write_htk_parameters(file, example.features(), front_end.frame_shift, front_end.htk_kind)
    return setup


def write_htk_script(path: Path, lines: Iterable[Sequence[Path]]) -> None:
    """Each line names one file for most of HTK's tools, and a source and a target for HCopy."""
    path.write_text("".join(" ".join(f'"{name}"' for name in line) + "\n" for line in lines))
