"""`Segment`: a span of a recording with a label."""

from typing import Generic, NamedTuple, TypeVar, cast

Time = TypeVar("Time", bound=float)


class Segment(NamedTuple, Generic[Time]):
    """A span of a recording with a label, such as a word, a phone or an interval of a TextGrid.

    A `Segment[float]` is in seconds. A `Segment[int]` is in frames, and `end` is the frame after its last.

    >>> word = Segment("yes", 0.25, 0.75)
    >>> label, start, end = word
    >>> word.duration
    0.5
    >>> word.in_frames(frame_shift=0.01)
    Segment(label='yes', start=25, end=75)
    """

    label: str
    start: Time
    end: Time

    @property
    def duration(self) -> Time:
        return cast(Time, self.end - self.start)

    def in_frames(self, frame_shift: float) -> "Segment[int]":
        """The same span between the nearest boundaries of frames that are `frame_shift` seconds apart."""
        return Segment(self.label, max(round(self.start / frame_shift), 0), max(round(self.end / frame_shift), 0))
