"""Move a model from HTK's files to a model folder, or back."""

import argparse
import shlex
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from hmmtorch.errors import InputError

from .flags import tool_parser

if TYPE_CHECKING:
    from hmmtorch.recognition.engine import HmmEngine

EXAMPLES = """\
examples:
  hmmtorch convert macros hmmdefs model --config hcopy.cfg --dictionary dict
  hmmtorch convert tied.mmf model --config hcopy.cfg --dictionary dict --hmm-list tiedlist --trees trees \\
      --grammar loop.slf --language-weight 1 --word-penalty -20
  hmmtorch convert run/model htk          (writes hmmdefs, hmmlist, dict, wdnet and config)
"""
_IMPORT_ONLY = ("config", "hmm_list", "trees", "sample_rate", "context", "silence", "short_pause")


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = tool_parser("convert", __doc__, EXAMPLES)
    add = parser.add_argument
    add("sources", nargs="+", type=Path, metavar="SOURCE", help="HTK model files, macros first; or one model folder")
    add("out", type=Path, metavar="OUT", help="a new or empty folder")
    add("--dictionary", "--lexicon", "--dict", metavar="FILE", help="default: the model's, or each HMM as a word")
    add("--grammar", "--lm", metavar="FILE", help="default: the model's, or a loop of the dictionary's words")
    add("--language-weight", type=float, metavar="S", help="HVite's -s")
    add("--word-penalty", type=float, metavar="P", help="HVite's -p")
    add("--encoding", metavar="NAME", help="of files that are not Unicode, such as cp1252 or gb18030")
    add = parser.add_argument_group("from HTK").add_argument
    add("--config", metavar="FILE", help="the HCopy config that gives the models' features (required)")
    add("--hmm-list", "--hmmlist", metavar="FILE", help="the HMM list, for logical names")
    add("--trees", metavar="FILE", help="the trees that HHEd saved, for contexts that the list lacks")
    add("--sample-rate", type=int, metavar="HZ", help="default: the config's SOURCERATE, or 16000")
    add("--context", choices=("none", "word", "cross_word"), help="default: what the HMMs' names show")
    add("--silence", metavar="HMM", help="the model of silence (default: sil, in any case)")
    add("--short-pause", metavar="HMM", help="the model of a pause between words (default: sp, in any case)")
    return parser.parse_intermixed_args(argv)


def main(argv: list[str]) -> int:
    options = parse_arguments(argv)
    try:
        taken = options.out.exists() and (not options.out.is_dir() or any(options.out.iterdir()))
    except OSError as error:
        raise InputError(f"{options.out}: cannot be used ({error.strerror}). Name another folder.") from None
    if taken:
        raise InputError(f"{options.out}: already exists. Name a new or empty folder as the last argument.")
    if len(options.sources) == 1 and options.sources[0].is_dir():
        export_model(options)
    else:
        import_model(options)
    return 0


def import_model(options: argparse.Namespace) -> None:
    from hmmtorch.htk.formats.models import read_htk_models

    models = read_htk_models(options.sources, options.encoding)
    if options.config is None:
        raise InputError(
            f"{options.sources[-1]}: does not say how its {models.kind} features are computed. "
            "Give the HCopy config that made them, with --config."
        )
    from hmmtorch.features.front_end import FrontEnd
    from hmmtorch.graphs.grammars import word_loop
    from hmmtorch.graphs.units import SILENCE
    from hmmtorch.graphs.vocabulary import unit_lexicon
    from hmmtorch.htk.formats.config import read_htk_config
    from hmmtorch.htk.formats.model_set import read_model_list
    from hmmtorch.htk.formats.trees import read_trees
    from hmmtorch.htk.importing import from_htk
    from hmmtorch.htk.vocabulary import pause_names, read_dictionary, spoken_words
    from hmmtorch.recognition.engine import HmmEngine
    from hmmtorch.search.decoder import Tuning

    physical = read_model_list(options.hmm_list, options.encoding) if options.hmm_list else {}
    trees = read_trees(options.trees, options.encoding) if options.trees else None
    renamed = pause_names([*models.hmms, *physical], options.silence, options.short_pause)
    front_end = FrontEnd.from_htk_config(options.config, options.sample_rate)
    model = from_htk(models, front_end, physical, trees, options.context, renamed)
    lexicon = unit_lexicon(model.units.speech_units)
    if options.dictionary:
        lexicon = read_dictionary(options.dictionary, options.encoding, renamed, model.units, warn)
    weights = {
        name: value for name in ("language_weight", "word_penalty") if (value := getattr(options, name)) is not None
    }
    tuning = Tuning(replace(Tuning().plain, **weights), replace(Tuning().weighted, **weights))
    engine = with_search(HmmEngine(model, lexicon, word_loop(spoken_words(lexicon)), tuning.plain, tuning), options)
    engine.save(options.out)
    if options.sample_rate is None and "SOURCERATE" not in read_htk_config(options.config):
        warn(
            f"{options.config} has no SOURCERATE, so the models are taken to be for audio at {engine.sample_rate} Hz. "
            "If they were trained at another rate, convert them again with --sample-rate."
        )
    if SILENCE not in model.units.hmms:
        warn("no HMM is called sil, so silence is allowed only where the grammar has it. Name one with --silence.")
    print(
        f"Wrote {options.out}: {len(model.units.hmms)} HMMs, {model.pdf_count} states and {len(lexicon)} "
        f"words, for {models.kind} from audio at {engine.sample_rate} Hz."
    )


def with_search(engine: "HmmEngine", options: argparse.Namespace, lexicon: str | None = None) -> "HmmEngine":
    """The engine with the command line's grammar and weights, compiled so that a missing unit shows at once."""
    from hmmtorch.recognizer import Recognizer

    recognizer = Recognizer(engine)
    if options.grammar or lexicon:
        recognizer = recognizer.with_grammar(options.grammar, lexicon=lexicon, encoding=options.encoding)
    return recognizer.with_search(options.language_weight, options.word_penalty).hmm_engine()


def export_model(options: argparse.Namespace) -> None:
    source, out = options.sources[0], options.out
    if given := [name for name in _IMPORT_ONLY if getattr(options, name) is not None]:
        raise InputError(
            f"--{given[0].replace('_', '-')} is for HTK's files, and {source} is a folder. Name the files."
        )
    from hmmtorch.formats.grammars.word_network import WordNetwork
    from hmmtorch.graphs.backoff import network_if_exact
    from hmmtorch.htk.exporting import write_for_htk
    from hmmtorch.recognizer import Recognizer

    recognizer = Recognizer.load(source)
    engine = recognizer.hmm_engine("be written for HTK")
    has_verifier = engine is not recognizer.engine
    engine = with_search(engine, options, options.dictionary)
    settings, network, is_exact = engine.settings, engine.grammar, True
    if not isinstance(network, WordNetwork):
        network, is_exact = network_if_exact(network, lambda word: engine.lexicon.find(word) is not None)
    flags = write_for_htk(out, engine.model, engine.lexicon, network, settings.language_weight, warn)
    if not is_exact:
        warn("the language model is too large for an exact network: HVite may back off where an n-gram is listed.")
    if has_verifier:
        warn("the verifier stays behind: HVite rejects nothing.")
    command = ["HVite", *flags, "-p", f"{settings.word_penalty:g}", "-S", "test.scp", "-i", "rec.mlf"]
    print(f"Wrote {out}. To decode the {'WAV' if (out / 'config').exists() else 'parameter'} files listed in test.scp:")
    print(shlex.join([*command, str(out / "dict"), str(out / "hmmlist")]))


def warn(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)
