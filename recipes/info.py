"""Describe a model, or any file that hmmtorch reads. The content decides the format."""

import argparse
import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hmmtorch.errors import InputError, some_lines
from hmmtorch.formats.audio import AudioSource
from hmmtorch.report.file_summaries import SUMMARIES, Facts, audio_facts, identify, some

from .console import complain
from .flags import add_audio_flags, add_import_flag, load_model, raw_format, tool_parser

if TYPE_CHECKING:
    from hmmtorch.recognition.engine import HmmEngine

EXAMPLES = """\
examples:
  hmmtorch info run/model
  hmmtorch info a.wav a.mfc hmmdefs words.mlf commands.jsgf bigram.arpa --json
  hmmtorch info monophones --as hmm-list          (a plain list of names can fit several formats)
"""
FORMATS = sorted([*SUMMARIES, "audio", "model"])
_SHOWN_PROBLEMS = 20


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = tool_parser("info", __doc__, EXAMPLES)
    add = parser.add_argument
    add("paths", nargs="+", type=Path, metavar="PATH", help="files, model folders, or folders of audio or Kaldi data")
    add("--json", action="store_true", help="print a JSON object a line")
    add("--as", dest="format", choices=FORMATS, metavar="FORMAT", help=f"read as one of: {', '.join(FORMATS)}")
    add_import_flag(parser)
    add_audio_flags(parser)
    return parser.parse_intermixed_args(argv)


def main(argv: list[str]) -> int:
    options = parse_arguments(argv)
    failed = False
    for path in options.paths:
        try:
            facts = describe(path, options)
        except InputError as error:
            complain("info", error)
            failed = True
            continue
        print(json.dumps({"path": str(path), **facts}, ensure_ascii=False) if options.json else as_text(path, facts))
    return int(failed)


def describe(path: Path, options: argparse.Namespace) -> Facts:
    raw = raw_format(options)
    name = options.format or ("audio" if raw else identify(path, options.encoding))
    if name == "audio":
        return audio_facts(AudioSource(path, raw=raw))
    if name == "model":
        return model_facts(path.parent if path.is_file() else path, options)
    return SUMMARIES[name](path, options.encoding)


def model_facts(path: Path, options: argparse.Namespace) -> Facts:
    from hmmtorch.formats.model_folder import read_model_folder

    description = read_model_folder(path)[0]
    facts: Facts = {"format": "hmmtorch model", "kind": description["kind"]}
    if description["kind"] == "checkpoint":
        return facts
    recognizer = load_model(path, options)
    engine: Any = recognizer.engine
    facts["sample_rate"] = recognizer.sample_rate
    if description["kind"] == "templates":
        sizes = {"recordings": len(engine.examples), "words": len(engine.words), "examples": some(engine.words)}
        return facts | {"features": engine.front_end.config.kind, **sizes}
    return facts | hmm_facts(recognizer.hmm_engine())


def hmm_facts(engine: "HmmEngine") -> Facts:
    from hmmtorch.models.acoustic import AcousticModel

    model = engine.model
    facts: Facts = {"features": "network", "network": model.kind, "dimension": model.dimension, "emissions": "scores"}
    if isinstance(model, AcousticModel):
        facts = {
            "features": model.front_end.to_dict()["kind"],
            "htk_kind": model.front_end.htk_kind,
            "dimension": model.front_end.dimension,
            "lda_dimension": model.projection and model.dimension,
            "emissions": model.kind,
        }
    return facts | {
        "adapts_to_speakers": model.adapts,
        "units": " ".join(sorted(model.units.speech_units)),
        "context": model.units.context,
        "states": model.pdf_count,
        "parameters": model.parameter_count(),
        "lexicon_words": len(engine.lexicon),
        "spells_new_words": bool(engine.spelling),
        "grammar_words": len(engine.grammar.vocabulary),
        "examples": some(engine.grammar.vocabulary),
        **{name: float(f"{value:.4g}") for name, value in asdict(engine.settings).items()},
    }


def as_text(path: Path, facts: Facts) -> str:
    lines = [f"{path}: {facts['format']}"]
    for name, value in facts.items():
        if name == "problems":
            lines += [f"  problem: {line}" for line in some_lines(value, _SHOWN_PROBLEMS)]
        elif name != "format" and value is not None:
            lines.append(f"  {name if name.isupper() else name.replace('_', ' ')}: {as_words(value)}")
    # A file's own text must not drive the terminal.
    return "\n".join("".join(c if c >= " " else repr(c)[1:-1] for c in line) for line in lines)


def as_words(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{count} {name}" for name, count in value.items())
    if isinstance(value, bool):
        return "yes" if value else "no"
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)
