"""Opening the model that a tool is given, whose network may be a class of the user's own."""

import argparse
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hmmtorch.recognizer import Recognizer

MODEL_HELP = "a run's model/ folder; or a CTC model, by its name on the Hugging Face hub or its folder"


def add_import_flag(parser: argparse.ArgumentParser) -> None:
    text = "let the model import its network's class from this module, which runs that module's code"
    parser.add_argument("--allow-import", metavar="MODULE", action="append", default=[], help=text)


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    """Those that `load_model` reads."""
    text = "for a CTC model of several languages, the one to load (fra); for one of phones, eSpeak's (en-us)"
    parser.add_argument("--language", metavar="CODE", help=text)
    parser.add_argument("--revision", metavar="NAME", help="the branch, tag or commit of a model on the hub")
    add_import_flag(parser)


def load_model(path: str | os.PathLike[str], options: argparse.Namespace) -> "Recognizer":
    from hmmtorch.recognizer import Recognizer

    with importing(options.allow_import):
        given = {name: value for name, value in vars(options).items() if name in ("device", "language", "revision")}
        return Recognizer.load(path, **given)


@contextmanager
def importing(modules: Sequence[str]) -> Iterator[None]:
    """Let models import their networks from these modules, which may lie in the working folder."""
    from hmmtorch.models.network_classes import allowing

    # `python -m` looks there, and a console script does not. Last, so that no file there hides an installed module.
    if modules and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    with allowing(modules):
        yield
