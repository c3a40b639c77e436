"""How the commands print: results, strict JSON, and errors with their exit status."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import math
import os
import sys
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..runtime.errors import BoxError, Error, UsageError, printable

NO, WRONG_USAGE = 1, 2


def _jsonable(thing: Any) -> Any:
    if dataclasses.is_dataclass(thing):
        thing = {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    if isinstance(thing, np.ndarray | np.generic):
        thing = thing.tolist()
    if isinstance(thing, Mapping):
        return {key: _jsonable(value) for key, value in thing.items()}
    if isinstance(thing, list | tuple):
        return [_jsonable(item) for item in thing]
    # Strict JSON has no such numbers. These strings are what Python's float() reads.
    return str(thing) if isinstance(thing, float) and not math.isfinite(thing) else thing


def print_json(thing: Any) -> None:
    print(json.dumps(_jsonable(thing), allow_nan=False))


def number_text(value: Any) -> str:
    if isinstance(value, tuple):
        return "  ".join(map(number_text, value))
    if isinstance(value, np.ndarray):
        return np.array2string(
            value, separator=", ", threshold=200, formatter={"float_kind": "{:.10g}".format}
        )
    return f"{value:.10g}" if isinstance(value, float) else printable(str(value))


def print_fields(fields: Mapping[str, Any]) -> None:
    width = max(map(len, fields)) + 2
    for name, value in fields.items():
        print(name.ljust(width) + number_text(value).replace("\n", "\n" + " " * width))


def complain(text: object) -> None:
    print("\n".join(map(printable, str(text).split("\n"))), file=sys.stderr)


@contextlib.contextmanager
def model_running() -> Iterator[None]:
    """Keep the model's prints off standard output, and turn errors into one message."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except Error as error:
        complain(f"error: {error}")
        sys.exit(WRONG_USAGE if isinstance(error, UsageError | BoxError) else NO)
    except OSError as error:
        complain(f"error: {error.filename or 'a file'}: {error.strerror or error}")
        sys.exit(NO)
    except Exception as error:
        if os.environ.get("SUBTANGENT_TRACEBACK"):
            raise
        notes = "".join(f"\n{note}" for note in getattr(error, "__notes__", ()))
        wrong_size = (
            isinstance(error, IndexError) or "to unpack" in str(error) or "broadcast" in str(error)
        )
        hint = "\nCheck the number of bounds: the model may need more or fewer." * wrong_size
        complain(f"error: the model raised {type(error).__name__}: {error}{notes}{hint}")
        sys.exit(WRONG_USAGE if wrong_size else NO)


def missing_extra(package: str, extra: str) -> UsageError:
    return UsageError(
        f"this needs {package}, which comes with the extra `{extra}`. In subtangent's folder, "
        f'run: pip install ".[{extra}]"   (or: pip install {package})'
    )
