"""Count word errors as HTK's HResults does."""

import argparse
import json
import re
import sys
from dataclasses import asdict
from itertools import filterfalse, groupby
from pathlib import Path
from typing import Any

from hmmtorch.data.references import paired, read_transcripts
from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import is_sentence_mark
from hmmtorch.formats.nist import Choices, first_choice, parse_alternatives
from hmmtorch.htk import hresults as tables
from hmmtorch.metrics.intervals import wer_interval
from hmmtorch.metrics.scoring import Scores, closest_reference, score
from hmmtorch.metrics.script_units import RATES, is_punctuation
from hmmtorch.text.prose import EVENT, tokenize

from .flags import tool_parser

EXAMPLES = """\
REF and HYP may each be "id words" lines, trn or Sphinx lines ("words (id)"), an MLF, label files, or a CTM.
Those are compared as they are written.

Either may also be anything that `hmmtorch train` reads, with or without the audio: a list, an STM, subtitles, a
TextGrid, or a corpus's folder. Capitals, punctuation, speakers' labels and marks of noise then do not count.

Of alternatives in REF, { um / uh / @ }, the closest counts. A word in round brackets may be left out.

examples:
  hmmtorch score text run/hyp.txt
  hmmtorch score an4/etc/an4_test.transcription run/hyp.txt --json
  hmmtorch score talks.stm talks.ctm
  hmmtorch score chinese.txt run/hyp.txt --characters --ignore-punctuation
  hmmtorch score ref.mlf rec.mlf --alignments --confusions --ignore sil --ignore sp
"""
_OPTIONAL = re.compile(r"\([^\s()]*[^\W\d][^\s()]*\)")


def parse_arguments(argv: list[str]) -> argparse.Namespace:
    parser = tool_parser("score", __doc__, EXAMPLES)
    add = parser.add_argument
    add("ref", metavar="REF", help="what was said")
    add("hyp", metavar="HYP", help="what was recognised")
    add("--json", action="store_true", help="print one JSON object")
    add("-f", "--per-utterance", action="store_true", help="each utterance's counts")
    add("-t", "--alignments", action="store_true", help="the alignment of each utterance with an error")
    add("-p", "--confusions", action="store_true", help="which words were taken for which")
    add("-c", "--ignore-case", action="store_true", help="compare words whatever their case")
    add("-s", "--strip-contexts", action="store_true", help="read the triphone a-b+c as b")
    add("-e", "--equate", nargs=2, action="append", default=[], metavar=("A", "B"), help="read B as A; ??? drops B")
    add("--ignore", action="append", default=[], metavar="WORD", help="drop this word from both sides")
    unit = parser.add_mutually_exclusive_group().add_argument
    unit("--characters", dest="rate", action="store_const", const="cer", help="count characters (CER)")
    unit("--syllables", dest="rate", action="store_const", const="ser", help="count Mandarin's syllables (SER)")
    unit("--tonal-syllables", dest="rate", action="store_const", const="tonal_ser", help="likewise, with their tones")
    add("--ignore-punctuation", action="store_true", help="drop every mark of punctuation from both sides")
    add("--level", type=int, default=0, choices=range(4), help="the column of HYP's labels to score (default: 0)")
    add("--skip-missing", action="store_true", help="leave out references with no hypothesis, as HResults does")
    add("--tiers", nargs="+", default=[], metavar="NAME", help="the tiers of REF's TextGrids that hold speech")
    add("--encoding", help="of files that are not Unicode, such as cp1252 or gb18030")
    return parser.parse_args(argv)


def main(argv: list[str]) -> int:
    options = parse_arguments(argv)
    references = read_transcripts(Path(options.ref), options.encoding, tiers=options.tiers)
    hypotheses = read_transcripts(Path(options.hyp), options.encoding, options.level)
    if problems := [*references.problems, *hypotheses.problems]:
        print(f"warning: {len(problems)} problem(s), which `hmmtorch check` lists. {problems[0]}", file=sys.stderr)
    refs, hyps, extra, unanswered = paired(references, hypotheses)
    if not refs:
        raise InputError(f"{options.ref}: holds no transcripts. Give the file of references first.")
    if extra and not hyps:
        raise InputError(
            f'{options.hyp}: none of its ids, such as "{extra[0]}", is in {options.ref}, whose first is '
            f'"{next(iter(refs))}". Each line needs the same id in both files, as "id words" or "words (id)".'
        )
    if unanswered:
        print(
            f"note: {len(unanswered):,} reference(s) are in sets that have no hypothesis, and are left out.",
            file=sys.stderr,
        )
    options.are_prose = references.are_prose or hypotheses.are_prose
    missing = [name for name in refs if name not in hyps]
    heard = {
        name: normalized(first_choice(parse_alternatives(text, f'{options.hyp}, "{name}"')), options)
        for name, text in hyps.items()
    }
    said = {}
    for name, text in refs.items():
        if name not in hyps and options.skip_missing:
            continue
        if "{" in text or "(" in text:
            choices = normalized_choices(parse_alternatives(text, f'{options.ref}, "{name}"'), options)
            said[name] = closest_reference(choices, heard.get(name, []))
        else:
            said[name] = normalized(text.split(), options)
    scores = score(said, heard)
    if not scores.total.words:
        raise InputError(f'{options.ref}: there is no reference word to score. Write each line as "id words".')
    for warning in warnings(scores, missing, extra, options):
        print(f"warning: {warning}", file=sys.stderr)
    if options.json:
        print(json.dumps(as_json(scores, options) | {"missing": missing, "extra": extra}, ensure_ascii=False))
    else:
        print("\n".join(as_text(scores, options)))
    return 0


def normalized_choices(choices: Choices, options: argparse.Namespace) -> Choices:
    """A word in round brackets becomes a choice of that word, with or without them, or none."""
    result: Choices = []
    for are_plain, parts in groupby(choices, lambda part: isinstance(part, str) and not _OPTIONAL.fullmatch(part)):
        if are_plain:
            result += normalized(list(map(str, parts)), options)
            continue
        for part in parts:
            if isinstance(part, str):
                result.append([[*normalized([part[1:-1]], options)], [*normalized([part], options)], []])
            else:
                result.append([normalized_choices(branch, options) for branch in part])
    return result


def normalized(words: list[str], options: argparse.Namespace) -> list[str]:
    fold = (lambda word: word.casefold().upper()) if options.ignore_case or options.are_prose else str
    if options.strip_contexts:
        words = [re.sub(r"^[^-]+-(?=.)|(?<=.)\+[^+]+$", "", word) for word in words]
    if options.are_prose:
        words = [token.word for token in tokenize(" ".join(words)) if not EVENT.fullmatch(token.word)]
    same = {fold(word): fold(name) for name, word in [*options.equate, *(("???", word) for word in options.ignore)]}
    words = [word for word in (same.get(word, word) for word in map(fold, words)) if word != "???"]
    if options.ignore_punctuation:
        # Without its brackets, a mark of noise would count as a word that was said, or as its letters.
        bare = (word if EVENT.fullmatch(word) else "".join(filterfalse(is_punctuation, word)) for word in words)
        words = list(filter(None, bare))
    return RATES[options.rate].split(words) if options.rate else words


def warnings(scores: Scores, missing: list[str], extra: list[str], options: argparse.Namespace) -> list[str]:
    """Whatever may make the counts mean something other than the user thinks."""

    def some(names: list[str]) -> str:
        return ", ".join(names[:3]) + (", ..." if len(names) > 3 else "")

    found = []
    if missing:
        fate = "they are left out" if options.skip_missing else "their words count as deleted (see --skip-missing)"
        found.append(f"{len(missing)} reference(s) are missing from {options.hyp} ({some(missing)}); {fate}.")
    if extra:
        found.append(f"{len(extra)} hypotheses have no reference in {options.ref} ({some(extra)}); they are left out.")
    errors = scores.confusions
    if count := sum(n for (ref, hyp), n in errors.items() if ref and hyp and ref.casefold() == hyp.casefold()):
        found.append(f"{count} substitution(s) differ only in case. Pass --ignore-case to count them as hits.")
    if marks := sorted({word for pair in errors for word in pair if word and is_sentence_mark(word)}):
        found.append(f"sentence marks ({some(marks)}) count as errors. Drop each with --ignore.")
    if count := sum(n for pair, n in errors.items() if any(word and is_punctuation(word) for word in pair)):
        found.append(f"{count} error(s) are marks of punctuation. Pass --ignore-punctuation to leave those out.")
    return found


def as_json(scores: Scores, options: argparse.Namespace) -> dict[str, Any]:
    total = scores.total
    result = asdict(total) | {name: getattr(total, name) for name in ("words", "wer", "correct", "accuracy")}
    result["wer_interval"] = wer_interval(scores.per_utterance)
    result["sentences"] = len(scores.per_utterance)
    result["sentence_errors"] = sum(counts.errors > 0 for counts in scores.per_utterance.values())
    if options.per_utterance:
        result["per_utterance"] = {name: asdict(counts) for name, counts in scores.per_utterance.items()}
    if options.alignments:
        result["alignments"] = scores.alignments
    if options.confusions:
        result["confusions"] = [[ref, hyp, count] for (ref, hyp), count in scores.confusions.most_common()]
    return result


def as_text(scores: Scores, options: argparse.Namespace) -> list[str]:
    lines = tables.alignment_lines(scores) if options.alignments else []
    lines += [tables.rule("Results Analysis", "="), f"  Ref : {options.ref}", f"  Rec : {options.hyp}"]
    if options.per_utterance:
        lines += [tables.rule("File Results"), *tables.utterance_lines(scores)]
    low, high = wer_interval(scores.per_utterance)
    lines += [tables.rule("Overall Results"), *tables.summary_lines(scores)]
    name = (options.rate or "wer").upper().replace("TONAL_", "Tonal ")
    lines.append(f"{name}:  {scores.total.wer:.2f}% (95% interval {low:.2f} to {high:.2f})")
    if options.confusions:
        lines += [tables.rule("Confusion Matrix"), *tables.confusion_lines(scores)]
    return [*lines, tables.rule(fill="=")]
