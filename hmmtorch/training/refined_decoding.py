"""What a recogniser listens for once it has been trained further: no less than it did before."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from hmmtorch.data.corpus import Corpus, Utterance
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.graphs.token_spelling import SpellingLexicon
from hmmtorch.models.scorer import Scorer
from hmmtorch.recognition.engine import HmmEngine
from hmmtorch.recognition.setup import DecodeConfig, DecodingSetup, TunedSearch
from hmmtorch.text.lexicon import Lexicon, fold_word
from hmmtorch.training.data import warn


class RefinedDecoding(DecodingSetup):
    """With the grammar "auto", the `first` recogniser's own grammar is kept, unless the corpus comes with a file.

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
