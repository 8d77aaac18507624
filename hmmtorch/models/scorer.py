"""`Scorer`: the module from waves to scores that every HMM recogniser is built on."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from typing import Any, Self

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import without_padding
from hmmtorch.emissions.diagonal import DiagonalMixture
from hmmtorch.errors import InputError
from hmmtorch.evaluation_mode import evaluating
from hmmtorch.features.batches import at_least_float32, checked_counts
from hmmtorch.features.cache import FeatureSource
from hmmtorch.features.extraction import fingerprint
from hmmtorch.features.running import RunningFrontEnd
from hmmtorch.graphs.ctc import units_from_dict
from hmmtorch.graphs.lang import Lang
from hmmtorch.graphs.transitions import Transitions
from hmmtorch.graphs.units import UnitSet
from hmmtorch.models import network_classes
from hmmtorch.ops.checks import describe, require_float64
from hmmtorch.settings import check_range
from hmmtorch.text.lexicon import Lexicon

# A network may fail on a recording this short, which then has no frames.
_SHORT_SECONDS = 0.25
PROBE_SECONDS = 1.2


class Scorer(nn.Module):
    """From waves to a score for each pdf of `units` in each frame.

    A subclass needs only `forward`. To be saved, it takes `units` as its first argument, and keeps each other argument
    in an attribute of the same name. `Recognizer.from_module` makes a recogniser of it.

    Scores are made in three steps: `features` can be cached, `observations` are what a verifier reads and what speaker
    adaptation transforms, and `score` finishes. By default the first step does all the work.

    Args:
        units: the `units` of a `Lang`.
        sample_rate: of the waves, in Hz.
        frame_shift: the seconds between frames.
        frame_length: the seconds that a frame covers, if more than `frame_shift`.

    Attributes:
        is_end_to_end: whether it is trained from waves on whole sequences. Its scores are then no likelihoods, so
            MMI is lattice-free and the search starts from smaller weights.
    """

    is_end_to_end = True

    def __init__(self, units: UnitSet, sample_rate: int, frame_shift: float, frame_length: float | None = None) -> None:
        super().__init__()
        if not isinstance(units, UnitSet):
            raise InputError(f"A Scorer takes units, not {describe(units)}. Give it the `units` of a Lang.")
        self.units, self.transitions = units, Transitions(units)
        self.sample_rate: int = check_range("sample_rate", sample_rate, 100, 1e6, whole=True)
        self.frame_shift: float = check_range("frame_shift", frame_shift, 1 / self.sample_rate, 10)
        self.frame_length = float(frame_length or self.frame_shift)

    def forward(self, waves: Tensor, sample_counts: Tensor) -> tuple[Tensor, Tensor]:
        """(B, N) samples in [-1, 1] and sample counts (B,) -> scores (B, T, `pdf_count`) and frame counts (B,)."""
        raise NotImplementedError

    @property
    def device(self) -> torch.device:
        return self.transitions.logits.device

    @property
    def pdf_count(self) -> int:
        """The columns of its scores."""
        return self.units.pdf_count

    @property
    def dimension(self) -> int:
        """The values in a frame of its observations."""
        return self.pdf_count

    @property
    def static_dimension(self) -> int | None:
        """The size of each block, if its observations are statics followed by blocks of their deltas."""
        return self.dimension

    @property
    def highest_frequency(self) -> float:
        """In Hz, of those that it listens to."""
        return self.sample_rate / 2

    @property
    def kind(self) -> str:
        """What reports call it."""
        return type(self).__name__

    def lang(self, lexicon: Lexicon) -> Lang:
        """The lexicon in this model's units, with its transitions."""
        return Lang.from_units(lexicon, self.units, self.transitions)

    def current_units(self) -> UnitSet:
        """The units, with the transition probabilities as they now stand."""
        if not self.units.weighted:
            return self.units
        return UnitSet(self.transitions.topologies(), self.units.hmms, self.units.trees, self.units.context)

    def with_units(self, units: UnitSet) -> Self:
        """A view with the same weights, for `units` that have the same pdfs. They bring their own transitions."""
        view = copy(self)
        view._modules = dict(self._modules)
        view.units, view.transitions = units, Transitions(units).to(self.transitions.logits)
        return view

    def check_device(self, device: torch.device | str) -> None:
        """Raise an `InputError` if it cannot run there."""
        if self.transitions.logits.dtype == torch.float64:
            require_float64(device, "a model in double precision")

    # The three steps.

    def features(self, waves: Tensor, sample_counts: Any = None) -> tuple[Tensor, Tensor]:
        """(B, N) -> features (B, T, F) and frame counts (B,), for training."""
        return self.checked(self(waves, checked_counts(waves, sample_counts)), len(waves))

    def observations(self, features: Tensor, lengths: Tensor) -> Tensor:
        """(B, T, F) -> (B, T, `dimension`)."""
        return features

    def score(self, observations: Tensor, lengths: Tensor | None = None, pdfs: Tensor | None = None) -> Tensor:
        """(B, T, `dimension`) -> (B, T, P), or only the columns `pdfs` (B, K), which are padded with -1."""
        if pdfs is not None:
            observations = observations.gather(2, pdfs.clamp(min=0)[:, None].expand(-1, observations.shape[1], -1))
        if lengths is None:
            lengths = torch.full((len(observations),), observations.shape[1])
        return without_padding(observations, lengths.to(observations.device), pdfs)

    def checked(self, output: Any, batch: int) -> tuple[Tensor, Tensor]:
        """What a network returned for `batch` waves, as scores in float32 or better and frame counts."""
        scores, counts = output if isinstance(output, tuple | list) and len(output) == 2 else (output, None)
        if not isinstance(scores, Tensor) or counts is None or scores.ndim != 3 or len(scores) != batch:
            returned = describe(scores) if counts is not None else f"{describe(scores)} alone"
            raise InputError(
                f"The network returned {returned} for {batch} wave(s). "
                f"Make it return scores (batch, frames, {self.pdf_count}) and frame counts (batch,)."
            )
        if scores.shape[2] != self.pdf_count:
            raise InputError(
                f"The network's scores have {scores.shape[2]} columns, and the Lang has {self.pdf_count}. "
                "Give its last layer lang.pdf_count outputs."
            )
        return at_least_float32(scores), torch.as_tensor(counts).to(scores.device, torch.long).clamp(0, scores.shape[1])

    # Features for recognition, and for the cache.

    @property
    def feature_source(self) -> FeatureSource:
        """What the feature cache is keyed on and filled by."""
        return self

    @property
    def normalizes_by_speaker(self) -> bool:
        """Whether a recording's features depend on its speaker's other recordings."""
        return False

    def extract(
        self,
        waves: Iterable[Tensor],
        speakers: Sequence[str] | None = None,
        device: torch.device | str = "cpu",
        gradients: bool = False,
    ) -> list[Tensor]:
        """(N,) each -> features (T, F) each, in evaluation mode, and one at a time since padding may not be masked."""
        with evaluating(self), torch.set_grad_enabled(gradients and torch.is_grad_enabled()):
            return [self._features_of(wave.to(device)) for wave in waves]

    def fingerprint(self) -> str:
        """Tells it from others by its weights, and by what its code makes of a fixed noise."""
        return fingerprint(self, [self.sample_rate, self.probe(PROBE_SECONDS).round(decimals=2).tolist()])

    def probe(self, seconds: float) -> Tensor:
        """The features (T, F) of a fixed noise."""
        noise = 0.1 * torch.randn(round(seconds * self.sample_rate), generator=torch.Generator().manual_seed(0))
        with torch.autocast("cpu", enabled=False), torch.random.fork_rng(devices=[]):
            return self.extract([noise.to(self.transitions.logits)], device=self.device)[0]

    def _features_of(self, wave: Tensor) -> Tensor:
        try:
            features, counts = self.features(wave[None])
        except (RuntimeError, ValueError, IndexError) as error:
            if len(wave) > _SHORT_SECONDS * self.sample_rate or isinstance(error, InputError):
                raise
            return at_least_float32(wave.new_zeros(0, self.dimension))
        return features[0, : int(counts[0])]

    # What only some scorers can do.

    @property
    def on_demand(self) -> DiagonalMixture | None:
        """Diagonal Gaussians, which the beam search scores only in the blocks of frames where a token needs them."""
        return None

    @property
    def adapts(self) -> bool:
        """Whether `score` expects observations that have gone through a speaker's transform."""
        return False

    def unadapted(self) -> "Scorer":
        """The scorer for a speaker of whom nothing is known yet."""
        return self

    def running(self, usual_seconds: float, prior: Mapping[str, Any] | None = None) -> RunningFrontEnd | None:
        """Its features while an utterance is being said. Without those, a stream answers only when one has ended."""
        return None

    @property
    def context_frames(self) -> tuple[int, int]:
        """For a scorer that is `running`: the frames on each side that an observation, and then a score, depend on."""
        return 0, 0

    # Its parameters.

    def parts(self) -> dict[str, list[str]]:
        """The names of the parameters in each part that training can freeze, or give a rate of its own.

        Those in "front_end" decide the features, so while they learn nothing can be cached.
        """
        names = [name for name, _ in self.named_parameters()]
        network = [name for name in names if not name.startswith("transitions.")]
        return {"front_end": network, "transitions": sorted(set(names) - set(network)), "network": network}

    def with_learnable_front_end(self) -> "Scorer":
        """A scorer that shares these weights, in which any fixed parts of the front-end that could learn do so."""
        return self

    def parameter_count(self) -> int:
        """Without the transitions."""
        return sum(self.get_parameter(name).numel() for name in self.parts()["network"])

    # Saving.

    def describe(self) -> dict[str, Any]:
        """The JSON from which, with `state_dict()`, `restore` rebuilds it."""
        return {"scorer": "class", "units": self.units.to_dict(), "source": self._source()}

    @classmethod
    def restore(cls, description: Mapping[str, Any], state: Mapping[str, Tensor]) -> Self:
        """The inverse of `describe()` and `state_dict()`."""
        scorer = network_classes.rebuilt(description["source"], units_from_dict(description["units"]))
        if not isinstance(scorer, cls):
            raise InputError(f"its model must be a Scorer, not a {type(scorer).__name__}. Give network= one.")
        scorer.load_state_dict(state)
        return scorer

    def _source(self) -> dict[str, Any]:
        kind, arguments = type(self), {}
        for name in list(inspect.signature(kind).parameters)[1:]:
            arguments[name] = getattr(self, name, self)
            if not network_classes.is_json(arguments[name]):
                raise InputError(
                    f"{kind.__name__} cannot be saved without its argument {name}. Keep it as self.{name}, and use "
                    "only numbers, text, lists and dicts."
                )
        return {"module": kind.__module__, "class": kind.__qualname__, "arguments": arguments}
