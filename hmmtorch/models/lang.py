"""`Lang`: from text to the graphs that the ops take."""

from collections.abc import Sequence

from hmmtorch.formats.lexicon import Lexicon
from hmmtorch.graphs.units import UnitSet
from hmmtorch.graphs.weighted import ModelGraphs, transcript_graphs
from hmmtorch.models.transitions import Transitions
from hmmtorch.ops.graph import Graph

# Past this many states in all, kept graphs give up their kernel layouts after use, so that memory stays flat.
_STATES_WITH_LAYOUTS = 400_000


class Lang:
    """A lexicon, the units that it spells words in, and those units' transitions."""

    def __init__(self, lexicon: Lexicon, units: UnitSet, transitions: Transitions) -> None:
        self.lexicon, self.units, self.transitions = lexicon, units, transitions
        self._kept: dict[tuple[tuple[str, ...], ...], tuple[ModelGraphs, bool]] = {}
        self._states = 0
        self._to_release: ModelGraphs | None = None

    @property
    def pdf_count(self) -> int:
        """How many columns of scores its graphs read."""
        return self.units.pdf_count

    def graph(self, texts: Sequence[str]) -> Graph:
        """One graph for each text, with every pronunciation and optional pauses. Gradients reach the transitions."""
        words = [text.split() for text in texts]
        return transcript_graphs(words, self.lexicon, self.units, own_columns=False)(self.transitions())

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
