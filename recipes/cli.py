"""The `hmmtorch` command. Nothing heavy is imported until a command needs it."""

import gc
import re
import signal
import sys
from importlib import import_module, resources
from itertools import takewhile

from hmmtorch import __version__
from hmmtorch.errors import InputError
from hmmtorch.settings import CONFIG_PACKAGE, preset_names

from .console import BROKEN_PIPE_STATUS, complain, prepare_streams, printed_warnings, shortages_named, show_progress

RECIPES = {
    "train": "train a recogniser, and score it on a test set",
    "verifier": "teach a recogniser to reject what it is unsure of",
    "topology": "search for each unit's HMM topology",
    "dtw": "enrol a template recogniser from a few examples",
}
TOOLS = {
    "recognize": "print the words of recordings",
    "listen": "print what is said to a microphone, or in a pipe, as it is said",
    "align": "find the times of words and phones",
    "check": "find what is wrong with a corpus, and its unknown words",
    "score": "count word errors",
    "lm": "count an n-gram language model from text, or measure one's perplexity",
    "features": "write or plot features",
    "convert": "move a model to or from HTK",
    "info": "describe a model or any file that hmmtorch reads",
    "gpu": "check every GPU kernel against the CPU, and time it beside ctc_loss",
}
EXAMPLES = """\
examples:
  hmmtorch train out=runs/demo                                    (synthetic digits; needs no data)
  hmmtorch train data=folder data.root=recordings out=runs/mine
  hmmtorch recognize runs/mine/model call.wav
  hmmtorch align runs/mine/model recordings --out grids
  hmmtorch train experiment=align data.root=recordings out=runs/aligned      (trains, and then aligns)

`hmmtorch COMMAND --help` says more."""


def usage() -> str:
    recipes, tools = ("\n".join(f"  {name:<11}{job}" for name, job in group.items()) for group in (RECIPES, TOOLS))
    return f"usage: hmmtorch COMMAND ...\n\nrecipes (take key=value):\n{recipes}\n\ntools:\n{tools}\n\n{EXAMPLES}"


def recipe_usage(recipe: str) -> str:
    """The comment that heads the recipe's config, and the choices in each of its groups."""
    folder = resources.files(CONFIG_PACKAGE)
    text = (folder / f"{recipe}.yaml").read_text(encoding="utf-8")
    lines = [line[2:] for line in takewhile(lambda line: line.startswith("#"), text.splitlines())]
    synopsis = f"usage: hmmtorch {recipe} [key=value ...] [--multirun] [--cfg] [--config-dir DIR [--config-name NAME]]"
    lines = [synopsis, "", *lines, "", "groups:"]
    for inherited in re.findall(r"^  - ([a-z]+)$", text, re.MULTILINE):
        text += (folder / f"{inherited}.yaml").read_text(encoding="utf-8")
    groups = re.findall(r"^  - (\w+): ", text, re.MULTILINE)
    lines += [f"  {group}={'|'.join(preset_names(group))}" for group in groups]
    lines += ["", "--cfg prints every setting with its value. --multirun sweeps over key=a,b,c."]
    return "\n".join([*lines, "--config-dir adds your own config groups; --config-name starts from a file among them."])


def main(argv: list[str]) -> int:
    """Run one command and return its exit status."""
    command, arguments = (argv or ["--help"])[0], argv[1:]
    try:
        if command in ("-h", "--help", "help", "--version"):
            print(f"hmmtorch {__version__}" if command == "--version" else usage())
            return 0
        if command in RECIPES and {"-h", "--help"} & set(arguments):
            print(recipe_usage(command))
            return 0
        with shortages_named(), printed_warnings():
            if command in TOOLS:
                show_progress()
                return import_module(f"hmmtorch.recipes.{command}").main(arguments)
            if command in RECIPES:
                return import_module("hmmtorch.recipes.launch").main(command, arguments)
        print(f'hmmtorch: there is no command "{command}".\n\n{usage()}', file=sys.stderr)
        return 2
    except InputError as error:
        complain(command, error)
        return 1
    except KeyboardInterrupt:
        complain(command, "stopped. A recipe resumes if it is run again with the same out.")
        return 130


def run() -> None:
    """The console script."""
    prepare_streams()
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    # Importing torch makes about a million objects that live for ever; collecting among them is wasted time.
    gc.set_threshold(200_000, 20, 100)
    try:
        status = main(sys.argv[1:])
    except BrokenPipeError:
        status = BROKEN_PIPE_STATUS
    finally:
        sys.stdout.flush()
    # Skipping the last collection saves time, but Triton's bindings then print every object as a leak.
    if "triton" not in sys.modules:
        gc.freeze()
    sys.exit(status)
