"""The parser that every tool starts from."""

import argparse


def tool_parser(name: str, description: str | None, examples: str) -> argparse.ArgumentParser:
    """Its help ends in the `examples`, with their lines as they are written."""
    return argparse.ArgumentParser(
        f"hmmtorch {name}",
        description=description,
        epilog=examples,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
