"""One hidden Markov model over any sequences, for people who know hmmlearn."""

import bisect
import copy
import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from hmmtorch.emissions.base import Emissions, Statistics, checked_probabilities, reestimated_logits
from hmmtorch.emissions.config import MAX_CODEBOOK_SIZE, EmissionsConfig
from hmmtorch.emissions.discrete import DiscreteTable
from hmmtorch.emissions.kinds import from_description
from hmmtorch.emissions.missing import GappyFrames
from hmmtorch.errors import InputError, InputWarning
from hmmtorch.estimation.reestimation import e_step, summed
from hmmtorch.formats import model_folder
from hmmtorch.graphs.topology import MAX_STATES, PRESETS, Topology
from hmmtorch.ops.checks import require_float64
from hmmtorch.ops.graph import Graph
from hmmtorch.ops.inference import log_likelihood, posteriors, viterbi
from hmmtorch.plain_hmm.sequences import Sequences
from hmmtorch.plain_hmm.start import first_emissions
from hmmtorch.settings import check_names, check_range

KIND = "plain_hmm"
# Plain maximum likelihood, with floors low enough to bind only when a state collapses.
_DEFAULTS = EmissionsConfig(
    components=1,
    variance_floor=1e-6,
    covariance_smoothing=0,
    min_occupancy=1.5,
    split_occupancy=2,
    codebook_size=32,
    probability_floor=1e-10,
)
_SCORES_AT_ONCE, _DOUBLINGS = 1 << 22, 64
_ROWS_AS_SEQUENCES = (
    "HMM: each row of these integers is taken as a sequence. If a row is a frame of counts, pass emissions='poisson' "
    "or 'multinomial'. For sequences of symbols, emissions='discrete' ends this warning."
)


class Decoding(NamedTuple):
    """The best paths' log-likelihoods, and their states, laid out as the data were (-1 on padding)."""

    score: Tensor
    states: Tensor | list[Tensor]


class Sample(NamedTuple):
    """Frames (T, D) or symbols (T,), and the states (T,) that emitted them."""

    observations: Tensor
    states: Tensor


class HMM(nn.Module):
    """`HMM(3).fit(sequences)`, then `score`, `decode`, `posteriors`, `sample` and `save`.

    The methods take `data` in any of the layouts that docs/emissions.md lists, with `lengths` where sequences are
    padded or joined. What a NumPy masked array masks is missing.

    Args:
        states: the number of states, or a `Topology`.
        topology: the preset that shapes a number of states.
        emissions: diagonal, full, tied, discrete, poisson or multinomial. Left out, integers are symbols and other data
            get diagonal Gaussians.
        symbols: the size of the alphabet, if the data may not show all of it.
        must_finish: a path ends only in a state that has an exit.
        **settings: any of `EmissionsConfig`, such as `components` and `seed`.
    """

    log_final: Tensor

    @torch.inference_mode(False)
    def __init__(
        self,
        states: int | Topology,
        topology: str = "ergodic",
        emissions: str | None = None,
        *,
        symbols: int | None = None,
        must_finish: bool = False,
        **settings: Any,
    ) -> None:
        super().__init__()
        if not isinstance(topology, str) or topology not in PRESETS:
            raise InputError(f"HMM: topology is {topology!r}. Use {', '.join(PRESETS)}, or a Topology as `states`.")
        if not isinstance(states, Topology):
            states = PRESETS[topology](check_range("HMM: states", states, 1, MAX_STATES, whole=True))
        check_names("HMM: ", settings, [field.name for field in fields(EmissionsConfig) if field.name != "kind"])
        if emissions == "neural":
            raise InputError("HMM: `fit` cannot train a network. Pass NeuralEmissions to HMM.from_parameters.")
        if symbols is not None and emissions not in (None, "discrete"):
            raise InputError(f"HMM: {emissions} emissions have no symbols. Leave `symbols` or `emissions` out.")
        self._config = replace(_DEFAULTS, kind=emissions or "diagonal", **settings)
        self._may_take_symbols, self._kind_is_given = emissions in (None, "discrete"), bool(emissions or symbols)
        if symbols is not None:
            symbols = check_range("HMM: symbols", symbols, 1, MAX_CODEBOOK_SIZE, whole=True)
        self._symbols = symbols
        matrix = torch.tensor(states.matrix)
        transitions = matrix[1:-1, 1:-1]
        # Here a sequence ends when its data do, so a state that could only exit stays.
        transitions = transitions + (transitions.sum(1) == 0).diag()
        self._set_chain(states.state_count, matrix[0, 1:-1], transitions, matrix[1:-1, -1] > 0 if must_finish else None)
        self.emissions: Emissions | None = None
        self.history: list[float] = []

    @classmethod
    @torch.inference_mode(False)
    def from_parameters(cls, start: Any, transitions: Any, emissions: Emissions, final: Any = None) -> Self:
        """A model with these parameters, ready to use without `fit`.

        Args:
            start: the probability of starting in each state, (S,).
            transitions: the probability of moving from a row's state to a column's, (S, S).
            emissions: a module with a pdf for each state, which is copied.
            final: marks the states in which a path may end, (S,). By default it may end in any.
        """
        if not isinstance(emissions, Emissions):
            raise InputError("HMM: `emissions` must be a module such as DiagonalMixture or DiscreteTable.")
        hmm = cls(emissions.pdf_count)
        hmm._set_chain(emissions.pdf_count, start, transitions, final)
        hmm._adopt(copy.deepcopy(emissions))
        return hmm

    def _set_chain(self, size: int, start: Any, transitions: Any, final: Any) -> None:
        try:
            parts = start, transitions, [True] * size if final is None else final
            start, transitions, final = (torch.as_tensor(part, dtype=torch.float64).detach() for part in parts)
            fits = start.shape == final.shape == (size,) and transitions.shape == (size, size)
        except (TypeError, ValueError, RuntimeError):
            fits = False
        if not fits:
            raise InputError(f"HMM: for {size} states, give start and final as ({size},), transitions {size, size}.")
        self.start_logits = nn.Parameter(checked_probabilities("start probabilities", start).log(), False)
        self.transition_logits = nn.Parameter(checked_probabilities("transitions", transitions).log(), False)
        self.register_buffer("log_final", (final > 0).double().log())

    def _adopt(self, emissions: Emissions) -> None:
        device = next(emissions.parameters(), self.log_final).device
        require_float64(device, "HMM")
        self.emissions = emissions
        # Results then convert to NumPy as they are; `requires_grad_()` turns gradients on.
        self.requires_grad_(False)
        self.to(device)

    @property
    def start(self) -> Tensor:
        """The probability of starting in each state, (S,)."""
        return self.start_logits.softmax(0)

    @property
    def transitions(self) -> Tensor:
        """The probability of moving from a row's state to a column's, (S, S)."""
        return self.transition_logits.softmax(1)

    @torch.inference_mode(False)
    def fit(self, data: Any, lengths: Any = None, *, passes: int = 100, tolerance: float = 1e-5) -> Self:
        """Train by Baum-Welch, from any present parameters. `history` then has the log-likelihood before each pass.

        Args:
            data: the sequences.
            lengths: their numbers of frames, if they are padded or joined.
            passes: the most passes to make.
            tolerance: training ends when a pass gains less than this for each frame.
        """
        passes = check_range("HMM: passes", passes, whole=True)
        sequences = self._sequences(data, lengths)
        if self.emissions is None:
            if sequences.are_integers and sequences.layout == "padded" and lengths is None and not self._kind_is_given:
                warnings.warn(_ROWS_AS_SEQUENCES, InputWarning, stacklevel=3)
            are_symbols = self._may_take_symbols and sequences.are_integers
            self._adopt(first_emissions(self._config, sequences.items, self.transitions, are_symbols, self._symbols))
        batches = list(self._batches(sequences))
        least_gain = tolerance * sum(len(item) for item in sequences.items)
        self.history = []
        for _ in range(passes):
            self.history.append(self._reestimate(batches))
            if len(self.history) > 1 and self.history[-1] - self.history[-2] < least_gain:
                break
        return self

    @torch.no_grad()
    def _reestimate(self, batches: list[tuple[list[int], Tensor, Tensor]]) -> float:
        emissions = self._fitted()
        log_weights = torch.cat([self.transition_logits, self.start_logits[None]]).log_softmax(1)

        def graph(weights: Tensor) -> Graph:
            return Graph.dense(weights[:-1], weights[-1], self.log_final)

        def sums(positions: list[int], frames: Tensor, lengths: Tensor) -> Statistics:
            given = GappyFrames(emissions, frames, lengths)
            step = e_step(given.scores(), None, log_weights, graph, lengths)
            if not step.log_likelihood.isfinite().all():
                impossible = positions[int(step.log_likelihood.isfinite().byte().argmin())]
                raise InputError(
                    f"HMM: the model cannot produce sequence {impossible}: it is "
                    "too short to finish, or needs a zero probability. Remove it, or allow more paths."
                )
            found = model_folder.with_prefix("emissions", given.statistics(step.occupancy))
            return found | {"transitions": step.transition_counts, "total": step.log_likelihood.double().sum()}

        totals = summed(sums(*batch) for batch in batches)
        emissions.update(model_folder.under_prefix("emissions", totals))
        moves = totals["transitions"]
        for logits, counts in (self.transition_logits, moves[:-1]), (self.start_logits, moves[-1]):
            # An arc that the model lacks stays absent; one that these data never took stays possible.
            floored = reestimated_logits(logits, counts, 1e-10, floor=1e-30)
            logits.copy_(floored.where(logits > -math.inf, logits))
        return float(totals["total"])

    def score(self, data: Any, lengths: Any = None) -> Tensor:
        """Each sequence's log-likelihood: (B,), or a scalar for one sequence."""
        sequences = self._sequences(data, lengths)
        return sequences.per_sequence(self._inferred(sequences, log_likelihood))

    def forward(self, data: Any, lengths: Any = None) -> Tensor:
        """The same as `score`."""
        return self.score(data, lengths)

    def decode(self, data: Any, lengths: Any = None) -> Decoding:
        """The Viterbi path of each sequence."""
        sequences = self._sequences(data, lengths)
        paths = self._inferred(sequences, lambda *batch: zip(*viterbi(*batch), strict=True))
        totals, states = zip(*paths, strict=True)
        return Decoding(sequences.per_sequence(totals), sequences.per_frame(states, padding=-1))

    def posteriors(self, data: Any, lengths: Any = None) -> Tensor | list[Tensor]:
        """Each frame's state probabilities, (T, S) for a sequence, laid out as the data were (0 on padding)."""
        sequences = self._sequences(data, lengths)
        return sequences.per_frame(self._inferred(sequences, posteriors), padding=0)

    def predict(self, data: Any, lengths: Any = None) -> Tensor | list[Tensor]:
        """The `states` of `decode`."""
        return self.decode(data, lengths).states

    def predict_proba(self, data: Any, lengths: Any = None) -> Tensor | list[Tensor]:
        """hmmlearn's name for `posteriors`."""
        return self.posteriors(data, lengths)

    def score_samples(self, data: Any, lengths: Any = None) -> tuple[Tensor, Tensor | list[Tensor]]:
        """The log-likelihood of all the data, and the `posteriors`."""
        return self.score(data, lengths).sum(), self.posteriors(data, lengths)

    def aic(self, data: Any, lengths: Any = None) -> float:
        """Akaike's information criterion. Lower is better."""
        return 2 * self.parameter_count() - 2 * float(self.score(data, lengths).detach().double().sum())

    def bic(self, data: Any, lengths: Any = None) -> float:
        """The Bayesian information criterion, for the frames that are not wholly masked. Lower is better."""
        frames = sum(int((~item.isnan()).any(1).sum()) for item in self._sequences(data, lengths).items)
        return self.aic(data, lengths) + (math.log(max(frames, 1)) - 2) * self.parameter_count()

    def get_stationary_distribution(self) -> Tensor:
        """The long-run share of time in each state, (S,). Where that depends on the first state, it is from `start`."""
        # A chain that stays half the time has the same shares, and no period.
        steps = (self.transitions + torch.eye(len(self.log_final)).to(self.log_final)) / 2
        for _ in range(_DOUBLINGS):
            steps = nn.functional.normalize(steps @ steps, p=1)
        return self.start @ steps

    def sample(self, frames: int, seed: int | None = None) -> Sample:
        """Run the model for `frames` steps, wherever that leaves it."""
        emissions, device = self._fitted(), self.log_final.device
        frames = check_range("HMM: frames", frames, 1, 10**8, whole=True)
        generator = None
        if seed is not None:
            generator = torch.Generator(device).manual_seed(check_range("HMM: seed", seed, 0, 2**63, whole=True))
        ends = torch.cat([self.transitions, self.start[None]]).cumsum(1)
        rows, state, path = (ends / ends[:, -1:]).tolist(), -1, []
        for uniform in torch.rand(frames, generator=generator, dtype=ends.dtype, device=device).tolist():
            state = bisect.bisect_right(rows[state], uniform)
            path.append(state)
        states = torch.tensor(path, device=device)
        observations = emissions.sample(states, generator)
        observations = observations.long() if emissions.kind in ("poisson", "multinomial") else observations
        return Sample(observations[:, 0].long() if self._takes_symbols else observations, states)

    def parameter_count(self) -> int:
        """The number of free parameters, for BIC or AIC."""
        arcs = sum(int(logits.isfinite().sum()) for logits in (self.start_logits, self.transition_logits))
        return arcs - len(self.log_final) - 1 + self._fitted().parameter_count()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a model folder: JSON and safetensors."""
        model_folder.write_model_folder(path, {"kind": KIND, "emissions": self._fitted().describe()}, self.state_dict())

    @classmethod
    @torch.inference_mode(False)
    def load(cls, path: str | os.PathLike[str], network: nn.Module | None = None) -> Self:
        """Read what `save` wrote, onto the CPU. Neural emissions of your own load their weights into `network`."""
        description, tensors = model_folder.read_model_folder(path)
        if description["kind"] != KIND:
            raise InputError(f"{path}: holds a recogniser, not a plain HMM. Load it with Recognizer.load.")
        with model_folder.damage_named(path):
            state = model_folder.under_prefix("emissions", tensors)
            emissions = from_description(description["emissions"], state, network)
            chain = tensors["start_logits"].softmax(0), tensors["transition_logits"].softmax(1)
            hmm = cls.from_parameters(*chain, emissions)
            hmm.load_state_dict(tensors)
        return hmm

    @property
    def _takes_symbols(self) -> bool:
        return isinstance(self.emissions, DiscreteTable) and self.emissions.codebook is None

    def _fitted(self) -> Emissions:
        if self.emissions is None:
            raise InputError("HMM: it has no parameters yet. Call fit first, or build it with HMM.from_parameters.")
        return self.emissions

    def _sequences(self, data: Any, lengths: Any) -> Sequences:
        undecided = self.emissions is None and self._may_take_symbols
        return Sequences.of(data, lengths, symbols=None if undecided else self._takes_symbols)

    def _batches(self, sequences: Sequences) -> Iterator[tuple[list[int], Tensor, Tensor]]:
        dimension, given = self._fitted().dimension, sequences.items[0].shape[1]
        if given != dimension:
            raise InputError(
                f"HMM: the data have {given} features a frame. Give (frames, {dimension}), as the model has."
            )
        for positions, frames, lengths in sequences.batches(_SCORES_AT_ONCE // len(self.log_final)):
            floats = frames if frames.is_floating_point() else frames.double()
            yield positions, floats.to(self.log_final.device), lengths

    def _inferred(self, sequences: Sequences, infer: Callable[[Tensor, Graph, Tensor], Iterable[Any]]) -> list[Any]:
        """What `infer` gives for each sequence, from a batch's scores, the graph and the lengths."""
        graph = Graph.dense(self.transition_logits.log_softmax(1), self.start_logits.log_softmax(0), self.log_final)
        found: dict[int, Any] = {}
        for positions, frames, lengths in self._batches(sequences):
            scores = GappyFrames(self._fitted(), frames, lengths).scores()
            found.update(zip(positions, infer(scores, graph, lengths), strict=True))
        return [found[position] for position in sorted(found)]
