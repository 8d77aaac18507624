"""The word sequences that discriminative training sets against each transcript."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from hmmtorch.formats.grammars.word_network import WordNetwork
from hmmtorch.graphs.grammars import one_of, word_loop
from hmmtorch.graphs.lang import Lang
from hmmtorch.graphs.weighted import ModelGraphs, grammar_graph, transcript_graphs
from hmmtorch.losses.criteria import ml_loss, mmi_loss
from hmmtorch.losses.mmi import MMILoss
from hmmtorch.models.scorer import Scorer
from hmmtorch.search.decoder import Decoder, SearchSettings
from hmmtorch.search.frame_scores import FrameScores
from hmmtorch.training.config import CriterionConfig

# Past this many words, MMI's competitors are an n-gram of units: a loop of words has their number squared of arcs.
MAX_LOOP_WORDS = 300


class Competitors:
    """Any one word of the training `transcripts` if each is a single word, and otherwise any sequence of them."""

    def __init__(self, lang: Lang, transcripts: Sequence[Sequence[str]], is_network: bool = False) -> None:
        self._lang, self._transcripts, self._is_network = lang, transcripts, is_network
        self._lattice_free: MMILoss | None = None
        self._words = sorted({word for words in transcripts for word in words})
        self._decoder: Decoder | None = None

    @cached_property
    def grammar(self) -> WordNetwork:
        isolated = all(len(words) == 1 for words in self._transcripts)
        return one_of([word] for word in self._words) if isolated else word_loop(self._words)

    def mmi_losses(
        self, scores: Tensor, lengths: Tensor, words: Sequence[tuple[str, ...]], config: CriterionConfig
    ) -> Tensor:
        """(B,), with the share of maximum likelihood in `config`; infinite where the transcript does not fit.

        For a network, or for many words, the competitors are sequences of units and not of words.
        """
        lang, scaled = self._lang, config.acoustic_scale * scores
        if self._is_network or len(self._words) > MAX_LOOP_WORDS:
            if self._lattice_free is None:
                self._lattice_free = MMILoss(lang, self._transcripts, boost=config.boost, zero_infinity=False)
            losses = self._lattice_free(scaled, lengths, words)
        else:
            truth, weights = lang.training_graphs(words), (lang.transitions(), 1.0, config.word_penalty)
            losses = mmi_loss(scaled, truth(*weights), self._word_graph(*weights), lengths, config.boost, truth.pdfs)
        if weight := config.ml_weight * config.acoustic_scale:
            losses = losses + weight * ml_loss(lang, scores, lengths, words, self._is_network)
        return losses

    @cached_property
    def _word_graph(self) -> ModelGraphs:
        return grammar_graph(self.grammar, self._lang.lexicon, self._lang.units)

    @torch.no_grad()
    def best_wrong(
        self,
        model: Scorer,
        observations: Tensor,
        lengths: Tensor,
        transcripts: Sequence[tuple[str, ...]],
        count: int,
        word_penalty: float,
    ) -> tuple[list[ModelGraphs], Tensor]:
        """For MCE: the `count` best wrong hypotheses under `model`, as a batch of graphs for each rank.

        The mask (B, count) is False where an utterance has run out of them.
        """
        self._decoder = self._decoder or Decoder(model.lang(self._lang.lexicon), self.grammar)
        scores = zip(model.score(observations, lengths), lengths.tolist(), strict=True)
        tables = [FrameScores.from_table(rows[:length]) for rows, length in scores]
        results = self._decoder.decode(tables, SearchSettings(word_penalty=word_penalty, beam=1000), count + 1, False)
        wrong = []
        for truth, result in zip(transcripts, results, strict=True):
            heard = [tuple(word.text for word in alternative.words) for alternative in result.alternatives]
            wrong.append([words for words in heard if words != truth][:count])
        ranks = ([rivals[rank] if rank < len(rivals) else () for rivals in wrong] for rank in range(count))
        graphs = [transcript_graphs(hypotheses, self._lang.lexicon, self._lang.units) for hypotheses in ranks]
        return graphs, torch.arange(count) < torch.tensor(list(map(len, wrong)))[:, None]
