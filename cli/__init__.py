"""Private: the `subtangent` command."""

from __future__ import annotations

import sys


def main() -> None:
    try:
        _run(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)  # as a shell reports it


def _run(arguments: list[str]) -> None:
    # AMPL and Pyomo call solvers with single-dash words that no option parser expects.
    if arguments in (["-v"], ["--version"]):
        from .. import __version__

        print(f"subtangent {__version__}")
    elif any(word.startswith("-AMPL") for word in arguments) or arguments == ["-="]:
        from .ampl import serve

        sys.exit(serve(arguments))
    else:
        from .commands import app

        app(prog_name="subtangent")
