import doctest

from hmmtorch import segments


def test_the_examples_in_the_docstring_hold():
    failed, attempted = doctest.testmod(segments)
    assert attempted and not failed


def test_frames_never_lie_before_the_recording():
    assert segments.Segment("a", -0.03, 0.026).in_frames(0.01) == ("a", 0, 3)
