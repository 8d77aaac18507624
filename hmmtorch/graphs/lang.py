"""`Lang`: from text to the graphs that the ops take."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import FILLER, WordNetwork
from hmmtorch.graphs import topology as presets
from hmmtorch.graphs.ctc import CtcUnits, unit_name
from hmmtorch.graphs.grammars import word_loop, word_sequence
from hmmtorch.graphs.token_spelling import PhoneTokens, SpellingLexicon, Tokens
from hmmtorch.graphs.topology import PRESETS, Topology
from hmmtorch.graphs.transitions import Transitions
from hmmtorch.graphs.unit_graph import not_a_unit
from hmmtorch.graphs.units import UnitSet
from hmmtorch.graphs.weighted import ModelGraphs, transcript_graphs
from hmmtorch.ops.checks import describe
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.label_graphs import ctc_graph
from hmmtorch.ops.padding import padded
from hmmtorch.settings import check_choice, check_range
from hmmtorch.text.lexicon import PAUSES, SILENCE, UNKNOWN_WORD, Lexicon, Pronunciation, fold_word, read_lexicon

Pronunciations = str | os.PathLike[str] | Mapping[str, Any]
TOPOLOGIES = ("chain", "ctc", *PRESETS)
BLANK = "<blank>"
# Past this many states in all, kept graphs give up their kernel layouts after use, so that memory stays flat.
_STATES_WITH_LAYOUTS = 400_000


class Lang:
    """A lexicon, the units that it spells words in, and which column of scores each of their states reads.

    Args:
        lexicon: a dictionary file, or a mapping from each word to "its phones", or to a list of such variants.
        topology: "chain" gives each phone two columns, for its first frame and for the rest. "ctc" gives it one, and
            the blank is column 0. The others are left_to_right, bakis, parallel_paths and ergodic, or a `Topology`.
        states: of each phone, for those others.
    """

    def __init__(self, lexicon: Pronunciations, topology: str | Topology = "chain", states: int = 3) -> None:
        words = given_lexicon(lexicon, lists_may_be_phones=True).without_pauses()
        phones = [unit for unit in words.units if unit not in PAUSES]
        if not phones:
            raise InputError('The lexicon holds no pronunciations. Give a file, or a mapping such as {"no": "n ow"}.')
        units: UnitSet
        if isinstance(topology, Topology):
            units = UnitSet.untied(dict.fromkeys([*phones, SILENCE], topology))
        elif check_choice("topology", topology, TOPOLOGIES) == "ctc":
            units = CtcUnits.of([BLANK, *phones], 0, None, spells=False)
        elif topology == "chain":
            units = UnitSet.untied(dict.fromkeys([*phones, SILENCE], presets.chain()), weighted=False)
        else:
            shape = PRESETS[topology](check_range("states", states, 1, presets.MAX_STATES, whole=True))
            units = UnitSet.untied(dict.fromkeys(phones, shape) | {SILENCE: presets.silence()})
        self._set(words, units, None)

    @classmethod
    def ctc(
        cls,
        tokens: Sequence[str],
        blank: int = 0,
        word_end: str | None = "|",
        lexicon: Pronunciations | None = None,
        language: str | None = None,
    ) -> "Lang":
        """For a CTC model, in whose letters or word pieces any word is spelled, in whichever case they have.

        Args:
            tokens: by column. Pieces are known by the marks of SentencePiece ("▁a"), WordPiece ("##a") and "a@@".
            blank: its column.
            word_end: the token between two words, or the mark that begins or ends a word's pieces. If the tokens lack
                the default, a space takes its place, or else nothing does.
            lexicon: spellings, as "to ken s", for words that should not be spelled by rule.
            language: if the tokens are phones in the IPA, the eSpeak language in which words are pronounced, such as
                "en-us". With "", only the words of the lexicon are known.
        """
        if isinstance(tokens, Mapping) or not all(isinstance(token, str) for token in tokens) or len(tokens) < 2:
            raise InputError('tokens: must be a list of the text of each column, such as ["<blank>", "|", "a", "b"].')
        blank = check_range("blank", blank, -len(tokens), len(tokens) - 1, whole=True) % len(tokens)
        if word_end not in ("|", None) and not any(word_end in token for token in tokens):
            raise InputError(f'word_end="{word_end}": is in none of the tokens. Name the one between words, or None.')
        has_space = word_end == "|" and word_end not in tokens and " " in tokens
        units = CtcUnits.of(list(tokens), blank, " " if has_space else word_end, language=language)
        return cls.from_units(in_tokens(given_lexicon(lexicon or {}, lists_may_be_phones=True), units), units)

    @classmethod
    def from_units(cls, lexicon: Lexicon, units: UnitSet, transitions: Transitions | None = None) -> "Lang":
        """For units that are already made, such as a model's. Any `transitions` are shared, and not copied."""
        lang = cls.__new__(cls)
        lang._set(lexicon, units, transitions)
        return lang

    def _set(self, lexicon: Lexicon, units: UnitSet, transitions: Transitions | None) -> None:
        self.lexicon, self.units = with_spelling(lexicon, units), units
        self.transitions = transitions or Transitions(units).requires_grad_(False)
        self._kept: dict[tuple[tuple[str, ...], ...], tuple[ModelGraphs, bool]] = {}
        self._states = 0
        self._to_release: ModelGraphs | None = None

    def __repr__(self) -> str:
        return f"Lang({len(self.units.speech_units)} units, {self.pdf_count} columns)"

    @property
    def pdf_count(self) -> int:
        """How many columns of scores its graphs read."""
        return self.units.pdf_count

    def graph(self, texts: Sequence[str | Sequence[str]], *, edge_delimiters: bool = False) -> Graph:
        """One graph for each text, with every pronunciation and optional pauses.

        For CTC it is the graph of `ctc_loss`, on the first spelling of each word, with any delimiter between words.
        With `edge_delimiters`, one may also stand before the first word and after the last, as many models put it.
        """
        transcripts, units = checked_texts(texts), self.units
        if not transcripts:
            raise InputError("texts: is empty. Give a list with a text for each utterance.")
        if isinstance(units, CtcUnits):
            edge = self.delimiters if edge_delimiters else []
            targets = [[*edge, *tokens, *edge] if tokens else [] for tokens in map(self.tokens_of, transcripts)]
            rows, counts = padded([torch.tensor([*map(units.columns.__getitem__, target), 0]) for target in targets])
            graph = ctc_graph(rows[:, : max(rows.shape[1] - 1, 1)], counts - 1, units.blank)
            if edge:
                graph = _with_optional_ends(graph, counts - 1)
        else:
            graph = transcript_graphs(transcripts, self.lexicon, units, own_columns=False)(self.transitions())
        return replace(graph, column_count=self.pdf_count)

    def free_grammar(self) -> WordNetwork:
        """Any run of the lexicon's words, all equally likely. For tokens that spell, no words, which allows any."""
        if isinstance(self.lexicon, SpellingLexicon):
            return word_sequence(())
        words = [word for word in self.lexicon if fold_word(word) != UNKNOWN_WORD]
        return word_loop(words, -math.log(len(words) + 1))

    def pronunciations(self, word: str) -> tuple[Pronunciation, ...]:
        entry = self.lexicon.find(word)
        if entry is None:
            raise InputError(f"{self.lexicon.lacks([word])} Add its pronunciation to the lexicon, or leave it out.")
        ways = self.lexicon[entry]
        if strange := [unit for way in ways for unit in way.sounds if unit != FILLER and not self.units.knows(unit)]:
            raise not_a_unit(word, strange[0], self.units)
        return ways

    @property
    def delimiters(self) -> list[str]:
        """What CTC's targets have between two words: the delimiter, or nothing."""
        units = self.units
        assert isinstance(units, CtcUnits)
        return [] if units.delimiter is None else [unit_name(units.tokens[units.delimiter])]

    def tokens_of(self, words: Sequence[str]) -> list[str]:
        """The target of CTC for a transcript."""
        between = self.delimiters
        spelled = ([unit for unit in self.pronunciations(word)[0].units if unit not in PAUSES] for word in words)
        return [unit for word in spelled for unit in (*between, *word)][len(between) :]

    def checked_batch(
        self, scores: Tensor, texts: Iterable[str | Sequence[str]] | None = None
    ) -> list[tuple[str, ...]]:
        """Refuse scores that are not (B, T, `pdf_count`), and `texts` that are not B. Returns the words of each."""
        if not isinstance(scores, Tensor) or scores.ndim != 3 or not scores.is_floating_point():
            raise InputError(
                f"scores must be a floating-point tensor (batch, frames, {self.pdf_count}), not {describe(scores)}. "
                "For one utterance, pass scores[None]."
            )
        if scores.shape[2] != self.pdf_count:
            raise InputError(
                f"scores of shape {tuple(scores.shape)} have {scores.shape[2]} columns, and the Lang has "
                f"{self.pdf_count}. Give (batch, frames, lang.pdf_count), from a network made for this Lang."
            )
        transcripts = [] if texts is None else checked_texts(texts)
        if texts is not None and len(transcripts) != len(scores):
            raise InputError(f"There are {len(transcripts)} texts for {len(scores)} utterances. Give one for each.")
        return transcripts

    def training_graphs(self, transcripts: Sequence[tuple[str, ...]]) -> ModelGraphs:
        """The graphs of a batch that comes again in every epoch, and so is compiled only once."""
        key = tuple(transcripts)
        if key not in self._kept:
            graphs = transcript_graphs(transcripts, self.lexicon, self.units)
            self._states += graphs.state_count
            self._kept[key] = graphs, self._states <= _STATES_WITH_LAYOUTS
        graphs, keeps_layout = self._kept[key]
        if self._to_release is not None and self._to_release is not graphs:
            self._to_release.release()
        self._to_release = None if keeps_layout else graphs
        return graphs


def _with_optional_ends(graph: Graph, counts: Tensor) -> Graph:
    """CTC's graphs of `counts` (B,) labels, in which the first label and the last may be left out."""
    states, last = torch.arange(len(graph.pdf) // len(counts)), 2 * counts[:, None]
    starts, ends = (((end < 4) & (states <= last)).flatten() for end in (states, last - states))
    return graph.with_weights(graph.log_weight, graph.log_init.where(~starts, 0), graph.log_final.where(~ends, 0))


def checked_texts(texts: Iterable[str | Sequence[str]]) -> list[tuple[str, ...]]:
    """The words of each text."""
    if isinstance(texts, Iterable) and not isinstance(texts, str):
        transcripts = [text.split() if isinstance(text, str) else text for text in texts]
        if all(isinstance(words, Sequence) and all(isinstance(word, str) for word in words) for words in transcripts):
            return list(map(tuple, transcripts))
    raise InputError('texts: must be a list with a text for each utterance, such as ["one two", "three"].')


def given_lexicon(given: Pronunciations, encoding: str | None = None, lists_may_be_phones: bool = False) -> Lexicon:
    """From a file, or from a mapping of each word to "its units" or to a list of variants.

    With `lists_may_be_phones`, lists are single pronunciations if as variants none would have more than one unit.
    """
    if isinstance(given, Lexicon):
        return given
    if isinstance(given, str | os.PathLike):
        return read_lexicon(given, encoding)
    try:
        lexicon = Lexicon({word: [said] if isinstance(said, str) else said for word, said in given.items()})
        is_valid = all(isinstance(name, str) for name in (*lexicon, *lexicon.units))
    except (AttributeError, TypeError):
        is_valid = False
    if not is_valid:
        raise InputError('lexicon: must be a dictionary file, or a mapping such as {"read": ["r iy d", "r eh d"]}.')
    are_flat = all(isinstance(unit, str) for said in given.values() for unit in said)
    if lists_may_be_phones and are_flat and all(len(way.units) == 1 for ways in lexicon.values() for way in ways):
        return Lexicon({word: [said] for word, said in given.items()})
    return lexicon


def in_tokens(lexicon: Lexicon, units: CtcUnits) -> Lexicon:
    """A user's spellings in the names of the units, without the delimiter that flashlight's lexicons end words with."""
    between = None if units.delimiter is None else units.tokens[units.delimiter]

    def named(way: Pronunciation) -> Pronunciation:
        return replace(way, units=tuple(unit_name(t) if t in units.tokens else t for t in way.units if t != between))

    return Lexicon({word: map(named, ways) for word, ways in lexicon.items()})


def with_spelling(lexicon: Lexicon, units: UnitSet) -> Lexicon:
    """The lexicon, which for tokens that spell words also has every word that they can."""
    if isinstance(units, CtcUnits) and units.spells and not isinstance(lexicon, SpellingLexicon):
        return SpellingLexicon(Tokens(units) if units.language is None else PhoneTokens(units), lexicon)
    return lexicon
