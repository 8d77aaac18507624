"""Damaged copies of a good file, for the property that a parser gives a result or an InputError."""

from hypothesis import strategies as st

_ODD_PIECES = ["", "\n", " ", "-1", "0", "nan", "inf", "1e999", "9" * 30, "\\", "\\377", '"', "'", "²", "张", "<", "*"]


@st.composite
def damaged(draw, good):
    """`good` (str or bytes) with a few stretches cut, repeated or replaced."""
    odd = st.sampled_from(_ODD_PIECES) if isinstance(good, str) else st.binary(max_size=4)
    positions = st.sampled_from(range(len(good)))
    text = good
    for _ in range(draw(st.integers(1, 3))):
        at, source = draw(positions), draw(positions)
        piece = draw(odd | st.just(good[source : source + draw(st.integers(1, 25))]))
        text = text[:at] + piece + text[at + draw(st.sampled_from([0, 1, 1, 2, 5, 20, len(good)])) :]
    return text
