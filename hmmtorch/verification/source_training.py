"""The first training of a verifier's sources, each on its own loss, from words that a fixed recogniser has cut out."""

from collections.abc import Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from hmmtorch.errors import InputError
from hmmtorch.training import parameters
from hmmtorch.verification.config import FineTuning
from hmmtorch.verification.criterion import Criterion
from hmmtorch.verification.data import VerifierDataModule
from hmmtorch.verification.evidence import Evidence
from hmmtorch.verification.perturbation import Perturbation
from hmmtorch.verification.training_words import WordBatch
from hmmtorch.verification.trials import hear
from hmmtorch.verification.verifier import Verifier
from hmmtorch.verification.words import Span, Words

_WARM_UP_SHARE = 0.1
_FITTED_FRAMES = 80_000


class SourceTraining(LightningModule):
    """Sources that read the recogniser's scores cost more, and join one step in `align_every`.

    Every process takes the same words, so that the result does not depend on how many processes there are.
    """

    def __init__(
        self, verifier: Verifier, config: FineTuning, criterion: Criterion, perturbation: Perturbation, seed: int
    ) -> None:
        super().__init__()
        self.model, self._sources = verifier.model, [own for own in verifier.sources.values() if own.learns]
        self.sources = nn.ModuleList(self._sources)
        self._scope, self._config, self._criterion, self._seed = verifier.scope, config, criterion, seed
        self._perturbation = perturbation

    def setup(self, stage: str) -> None:
        self._took_gradients = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        self._stored_dtype = self.model.transitions.logits.dtype
        parameters.check_precision(self)
        self.model.requires_grad_(False)

    def teardown(self, stage: str) -> None:
        self.to(self._stored_dtype).eval().zero_grad()
        parameters.train_only(self.model, self._took_gradients)

    def configure_optimizers(self) -> Any:
        learnt = [parameter for parameter in self.sources.parameters() if parameter.requires_grad]
        groups = weight_groups(learnt, self._config.learning_rate, self._config.weight_decay)
        return parameters.adamw_with_schedule(self.trainer, groups, _WARM_UP_SHARE, beta=0.99)

    def on_train_epoch_start(self) -> None:
        torch.manual_seed(self._seed)
        self.model.eval()
        self.sources.train()

    def training_step(self, batch: WordBatch, index: int) -> Tensor:
        words = Words.of(self._scope, self.model, batch.spans)
        seeds = [(self._seed, index, row) for row in range(len(words))]
        words.features = self._perturbation(words.features, words.lengths, seeds)
        cheap = [source for source in self._sources if not source.reads_scores]
        sources = cheap if cheap and index % self._config.align_every else self._sources
        loss = torch.stack([source.loss(words, self._criterion) for source in sources]).sum()
        self.log("train/source_loss", loss.detach(), prog_bar=True, batch_size=1)
        # A source that sits a step out must get no gradient, or Adam would go on moving it.
        self._resting = [source for source in self._sources if source not in sources]
        return loss + parameters.touching(self)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for source in self._resting:
            source.zero_grad()
        for source in self._sources:
            nn.utils.clip_grad_norm_(source.parameters(), parameters.GRADIENT_NORM_LIMIT)

    def on_train_epoch_end(self) -> None:
        if not all(parameter.isfinite().all() for parameter in self.sources.parameters()):
            raise InputError("Training the sources of evidence diverged. Lower fine_tuning.learning_rate.")


def weight_groups(learnt: Sequence[Tensor], rate: float, decay: float) -> list[dict[str, Any]]:
    """AdamW's groups for the sources' parameters: only matrices decay."""
    return [
        {"params": [p for p in learnt if (p.ndim > 1) == decayed], "lr": rate, "weight_decay": decay * decayed}
        for decayed in (True, False)
    ]


@torch.no_grad()
def fit_sources(
    verifier: Verifier, sources: Sequence[Evidence], data: VerifierDataModule, spans: Sequence[Span] | None = None
) -> None:
    """Let each source estimate what it does not learn by gradient.

    It gets an even sample of the `spans`, or else the words that are heard in such a sample of the unaltered trials.
    """
    if spans is None:
        plain = [trial for trial in data.trials() if trial.example.augmentation is None]
        sample = plain[:: 1 + sum(trial.example.frames for trial in plain) // _FITTED_FRAMES]
        spans = [span for own in hear(verifier, sample) for span in own]
        if not any(span.truth == verifier.scope.words.numbers.get(span.claim) for span in spans):
            raise InputError(
                "The recogniser got no word of the training set right, so a verifier has nothing to learn from. "
                "Give the corpus that the model was trained on."
            )
    else:
        spans = spans[:: 1 + sum(len(span.features) for span in spans) // _FITTED_FRAMES]
    batches, lexicon = [words for _, words in verifier.batches(spans)], verifier.engine.lexicon
    transcripts = [lexicon.spelled(utterance.words) for utterance in data.corpus.train]
    for source in sources:
        source.fit(batches)
        source.fit_text(transcripts, verifier.engine.grammar)
