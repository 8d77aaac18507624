"""The word sequences that discriminative training sets against each transcript."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from hmmtorch.decoding.decoder import Decoder, SearchSettings
from hmmtorch.decoding.frame_scores import FrameScores
from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.graphs.backoff import ngram_network
from hmmtorch.graphs.grammars import count_bigram, one_of, word_loop
from hmmtorch.graphs.vocabulary import unit_lexicon
from hmmtorch.graphs.weighted import ModelGraphs, grammar_graph, transcript_graphs
from hmmtorch.models.acoustic import AcousticModel
from hmmtorch.models.lang import Lang

# Past this many words, MMI's competitors are a bigram of units: a loop of words has their number squared of arcs.
MAX_LOOP_WORDS = 300


class Competitors:
    """Any one word of the training `transcripts` if each is a single word, and otherwise any sequence of them."""

    def __init__(self, lang: Lang, transcripts: Sequence[Sequence[str]]) -> None:
        self._lexicon, self._units, self._transcripts = lang.lexicon, lang.units, transcripts
        self._words = sorted({word for words in transcripts for word in words})
        self._decoder: Decoder | None = None

    @cached_property
    def grammar(self) -> WordNetwork:
        isolated = all(len(words) == 1 for words in self._transcripts)
        return one_of([word] for word in self._words) if isolated else word_loop(self._words)

    @cached_property
    def graph(self) -> ModelGraphs:
        """MMI's denominator."""
        lexicon, units = self._lexicon, self._units
        if len(self._words) <= MAX_LOOP_WORDS or units.context == "word":
            return grammar_graph(self.grammar, lexicon, units)
        spelled = [[unit for word in words for unit in lexicon[word][0].units] for words in self._transcripts]
        bigram = ngram_network(count_bigram(spelled, units.speech_units))
        return grammar_graph(bigram, unit_lexicon(units.speech_units, units.asks_position), units)

    @torch.no_grad()
    def best_wrong(
        self,
        model: AcousticModel,
        observations: Tensor,
        lengths: Tensor,
        transcripts: Sequence[tuple[str, ...]],
        count: int,
        word_penalty: float,
    ) -> tuple[list[ModelGraphs], Tensor]:
        """For MCE: the `count` best wrong hypotheses under `model`, as a batch of graphs for each rank.

        The mask (B, count) is False where an utterance has run out of them.
        """
        self._decoder = self._decoder or Decoder(model, self._lexicon, self.grammar)
        scores = zip(model.emissions(observations, lengths), lengths.tolist(), strict=True)
        tables = [FrameScores.from_table(rows[:length]) for rows, length in scores]
        results = self._decoder.decode(tables, SearchSettings(word_penalty=word_penalty, beam=1000), count + 1, False)
        wrong = []
        for truth, result in zip(transcripts, results, strict=True):
            heard = [tuple(word.text for word in alternative.words) for alternative in result.alternatives]
            wrong.append([words for words in heard if words != truth][:count])
        ranks = ([own[rank] if rank < len(own) else () for own in wrong] for rank in range(count))
        graphs = [transcript_graphs(hypotheses, self._lexicon, self._units) for hypotheses in ranks]
        return graphs, torch.arange(count) < torch.tensor([len(own) for own in wrong])[:, None]
