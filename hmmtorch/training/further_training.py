"""Training a saved model further: what it may be asked to do, how it pronounces words, and what it listens for."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.errors import InputError
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.graphs.grammars import word_sequence
from hmmtorch.graphs.token_spelling import SpellingLexicon
from hmmtorch.models.scorer import Scorer
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognition.setup import DecodeConfig, DecodingSetup, TunedSearch
from hmmtorch.recognizer import Recognizer
from hmmtorch.text.lexicon import PAUSES, Lexicon, fold_word
from hmmtorch.text.spelling import with_spelled
from hmmtorch.training.config import TrainingConfig
from hmmtorch.training.data import warn


def initial_engine(config: TrainingConfig, path: str | None) -> HmmEngine | None:
    """The trained recogniser at `path`, if there is a path. It is refused unless `config` can change it."""
    if not path:
        if config.schedule.map_passes:
            raise InputError("schedule.map_passes: adapts a trained model. Name one with init=RUN/model.")
        return None
    engine, criterion = Recognizer.load(path).hmm_engine("be trained further"), config.criterion
    if not (criterion.is_on or config.schedule.map_passes or config.changes_emissions_of(engine.model)):
        raise InputError("init=: needs something to do. Add criterion=mmi, emissions=neural or experiment=adapt.")
    if not engine.model.is_end_to_end:
        return engine
    if config.module or config.emissions.kind != "diagonal" or config.schedule.map_passes:
        raise InputError(
            "init=: is a network from waves to scores, which only a criterion can change. Use criterion=ml."
        )
    if criterion.name == "mmi" and criterion.acoustic_scale != 1:
        raise InputError("criterion=mmi: is scaled for Gaussians, and init= is a network. Use criterion=lattice_free.")
    return engine


def refined_lexicon(engine: HmmEngine, corpus: Corpus, language: str | None = None) -> tuple[Lexicon, Corpus]:
    """The lexicon to train with, and the corpus with the `lexicon` and `spelling` that are really used.

    A word is pronounced by the user's dictionary, else by the model's lexicon, else from its spelling: in the
    `language` that the user named, or as the model's own words were. One that the model's units cannot say is left out.
    """
    units, known = engine.model.units, engine.lexicon
    has_phones = engine.training_config.get("model", {}).get("units", "phone") == "phone"
    if corpus.dictionary is not None and has_phones:
        known = _with_dictionary(engine, corpus.dictionary, corpus)
    elif language or corpus.dictionary is not None:
        said = ((word, known[entry]) for word in corpus.lexicon if (entry := known.find(word)))
        if kept := [word for word, ways in said if corpus.lexicon[word][0].sounds not in {way.sounds for way in ways}]:
            warn(
                f"data.{'language' if corpus.dictionary is None else 'lexicon'}: does not change the {len(kept)} "
                f'word(s), such as "{kept[0]}", that init= pronounces in its own units. See lexicon.txt in the run.'
            )

    spelling = corpus.spelling if language and not isinstance(known, SpellingLexicon) else engine.spelling
    new = Lexicon({word: ways for word, ways in corpus.lexicon.items() if known.find(word) is None})
    if spelling and corpus.dictionary is None:
        new = with_spelled(Lexicon(), new, spelling, units.knows)
    sayable = {word: ways for word, ways in new.items() if all(units.knows(u) for way in ways for u in way.units)}
    used = {word: known[entry] for word in corpus.lexicon if (entry := known.find(word))} | sayable
    return known.with_entries({**used, **known}), replace(corpus, lexicon=Lexicon(used), spelling=spelling)


def _with_dictionary(engine: HmmEngine, dictionary: Lexicon, corpus: Corpus) -> Lexicon:
    """The model's lexicon under the user's. A word that both pronounce alike keeps its learned probabilities."""
    known, units = engine.lexicon, engine.model.units
    merged = Recognizer(engine.with_grammar(word_sequence(()))).with_grammar(lexicon=dictionary).lang.lexicon
    entries, heard = {}, {merged.find(word) for word in corpus.lexicon}
    for word, ways in merged.items():
        before = known[entry] if (entry := known.find(word)) else ()
        strange = [unit for way in ways for unit in way.sounds if unit not in PAUSES and not units.knows(unit)]
        if {way.sounds for way in ways} == {way.sounds for way in before}:
            entries[word] = before
        elif not strange:
            entries[word] = ways
        elif before and word in heard:
            raise InputError(
                f'data.lexicon: "{word}" has the unit "{strange[0]}", which the model of init= lacks. That model says '
                f'it as "{" ".join(before[0].sounds)}". Give a lexicon in those units, or leave data.lexicon out.'
            )
        elif before and not isinstance(known, SpellingLexicon):
            entries[word] = before
    return known.with_entries(entries)


class RefinedDecoding(DecodingSetup):
    """What a recogniser listens for once it has been trained further, which is no less than before.

    With the grammar "auto", the `first` recogniser's own grammar is kept, unless the corpus comes with a file.
    A grammar of fixed sentences that does not allow the corpus's gives way to the usual one, over the words of both.
    Search settings are chosen again only for new emissions, or on held-out speech in all of the grammar's words.
    """

    def __init__(
        self,
        first: HmmEngine,
        config: DecodeConfig,
        corpus: Corpus,
        lexicon: Lexicon,
        encoding: str | None = None,
        processes: int = 1,
        spells: bool = False,
    ) -> None:
        grammar, is_auto = first.grammar, config.grammar == "auto" and isinstance(corpus.grammar, str)
        self._first, self._spells = first, isinstance(first.lexicon, SpellingLexicon) and not grammar.vocabulary
        said = {u.words for u in (*corpus.train, *corpus.validation) if u.words and all(map(lexicon.find, u.words))}
        self._keeps = is_auto and (self._spells or not isinstance(grammar, WordNetwork) or _allows(grammar, said))
        others = {e: lexicon[e] for w in grammar.vocabulary if not corpus.lexicon.find(w) and (e := lexicon.find(w))}
        self._is_wider = self._keeps and bool(self._spells or others)
        if is_auto and not self._keeps:
            corpus = replace(corpus, lexicon=corpus.lexicon.merged(Lexicon(others)))
            warn(
                "The grammar of init= does not allow these transcripts, so the new model listens for the words of "
                "both. Give decode.grammar to choose another."
            )
        super().__init__(config, corpus, lexicon, encoding, processes=processes, spells=spells)
        if self._keeps:
            self._fixed = grammar

    def tune(self, model: Scorer, words: Lexicon) -> TunedSearch:
        if self._tunes(model):
            return super().tune(model, words)
        prefers_bigram = not self._keeps and super().tune(model, words).prefers_bigram
        return TunedSearch(self._first.tuning, prefers_bigram)

    def engine(self, model: Scorer, words: Lexicon, search: TunedSearch, heard: Sequence[Utterance]) -> HmmEngine:
        engine, config = super().engine(model, words, search, heard), self.config
        if self._keeps and not self._tunes(model):
            given = {name: getattr(config, name) for name in ("language_weight", "word_penalty", "beam")}
            engine.settings = self._first.settings.replaced(**given)
        if config.boundary_scale is None and model.kind == self._first.model.kind:
            engine.boundary_scale = self._first.boundary_scale
        if self._is_wider:
            # A few short recordings must not decide how long ones are cut.
            seconds = max(engine.usual_seconds, self._first.usual_seconds)
            engine.training_audio = replace(engine.training_audio, utterance_seconds=seconds)
        return engine

    def covers(self, engine: HmmEngine, utterances: Sequence[Utterance]) -> bool:
        return bool(utterances) if self._keeps and self._spells else super().covers(engine, utterances)

    def _tunes(self, model: Scorer) -> bool:
        has_new_emissions = model.kind != self._first.model.kind
        return has_new_emissions or (bool(self.corpus.validation) and not self._is_wider)


def _allows(grammar: WordNetwork, sentences: Iterable[Sequence[str]]) -> bool:
    """Whether each sentence is a path of the grammar."""
    followers: dict[tuple[int, str | None], set[int]] = defaultdict(set)
    folded = [word and fold_word(word) for word in grammar.words]
    for source, target in zip(grammar.src.tolist(), grammar.dst.tolist(), strict=True):
        followers[source, folded[target]].add(target)

    def after(nodes: set[int], word: str | None) -> set[int]:
        return {target for node in nodes for target in followers.get((node, word), ())}

    def with_null_nodes(nodes: set[int]) -> set[int]:
        while further := after(nodes, None) - nodes:
            nodes = nodes | further
        return nodes

    def is_path(words: Sequence[str]) -> bool:
        nodes = with_null_nodes({grammar.start})
        for word in words:
            nodes = with_null_nodes(after(nodes, fold_word(word)))
        return grammar.end in nodes

    return all(map(is_path, sentences))
