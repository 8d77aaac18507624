"""The Python and the commands that the manual shows, today and in each release.

A release's are kept in tests/released, so that they are tested in a clone without history too. To add a release:

    python tests/support/documented.py COMMIT
"""

import json
import re
import shlex
import subprocess
import sys
from pathlib import Path
from string import Template
from typing import NamedTuple

ROOT = Path(__file__).parents[2]
RELEASED = ROOT / "tests/released"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))

_FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# A shell block, an indented line, or a command within a sentence. Any other block is matched so as to be passed over.
_SHELL = re.compile(
    r"^```sh\n((?s:.*?))^```|^```(?s:.*?)^```|^ {4}(\S.*)|`(hmmtorch \w+ [^`\n]*(?:[=/]|--cfg)[^`\n]*)`", re.M
)
# The lines that run hmmtorch, set a variable, or make a file for it.
_KEPT = re.compile(r"(.*[ |])?hmmtorch [a-z]+\b.*|[A-Z]+=\"[^\"]*\"|(cp|cut|tail) .*")
_PLACEHOLDERS = {"data=NAME": "data=an4", "model_dir=MODEL": "model_dir=runs/an4/model"}


class Command(NamedTuple):
    """A line of the shell. `arguments` are those after `hmmtorch`, and None for another program."""

    line: str
    arguments: list[str] | None


def examples_in(name, text):
    """The blocks of Python and the lines of the shell in a page or a notebook."""
    if name.endswith(".ipynb"):
        cells = json.loads(text)["cells"]
        python = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
        text = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "markdown")
    else:
        python = [code for language, code in _FENCE.findall(text) if language in ("py", "python")]
    found = _SHELL.findall(re.sub(r" *\\\n *", " ", text))
    lines = [line for groups in found for line in "".join(groups).splitlines()]
    return {"python": python, "shell": [line for line in lines if _KEPT.fullmatch(line)]}


def current_examples():
    names = [path.relative_to(ROOT).as_posix() for path in PAGES + NOTEBOOKS]
    return {name: examples_in(name, (ROOT / name).read_text("utf-8")) for name in names}


def released_examples(release):
    return json.loads((RELEASED / f"{release}.json").read_text("utf-8"))


def examples_in_history(release):
    """Raises `CalledProcessError` in a clone that lacks the commit."""

    def git(*arguments):
        return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, encoding="utf-8", check=True).stdout

    names = re.findall(r".*\.(?:md|ipynb)$", git("ls-tree", "-r", "--name-only", release), re.MULTILINE)
    return {name: examples_in(name, git("show", f"{release}:{name}")) for name in names}


def commands_in(lines, data):
    """The commands of one page, with `$DATA` and the page's own variables filled in."""
    variables, commands = {"DATA": shlex.quote(str(data))}, []
    for written in lines:
        line = Template(written).safe_substitute(variables)
        if assignment := re.fullmatch(r'([A-Z]+)="([^"]*)"', line):
            variables[assignment[1]] = assignment[2]
            continue
        words = [_PLACEHOLDERS.get(word, word) for word in shlex.split(line, comments=True)]
        if "hmmtorch" in words:
            end = words.index(">") if ">" in words else len(words)
            commands.append(Command(line, words[words.index("hmmtorch") + 1 : end]))
        else:
            commands.append(Command(line, None))
    return commands


if __name__ == "__main__":
    text = json.dumps(examples_in_history(sys.argv[1]), indent=1, ensure_ascii=False)
    (RELEASED / f"{sys.argv[1]}.json").write_text(text + "\n", "utf-8")
