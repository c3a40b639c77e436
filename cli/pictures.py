"""The pictures of `plot`: curves along one variable, or surfaces over two."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..runtime.errors import UsageError, printable
from ..runtime.files import write_atomically
from ..runtime.tapes import Floats
from .arguments import Request

_COLOURS = {"f": "#222222", "cv": "#0072b2", "cc": "#d55e00", "bounds": "#888888"}
_CURVE_POINTS, _SURFACE_POINTS = 301, 31


def _axes(along: str | None, labels: list[str]) -> list[int]:
    if along is None:
        return list(range(min(2, len(labels))))
    plain = [label.replace(" ", "") for label in labels]
    chosen = []
    for word in re.split(r",(?![^\[]*\])", along.replace(" ", "")):
        if word not in plain and not (word.isdecimal() and int(word) < len(labels)):
            raise UsageError(
                f"--along {word}: give 0 to {len(labels) - 1}, or a name such as {labels[0]}"
            )
        chosen.append(plain.index(word) if word in plain else int(word))
    if len(chosen) > 2 or len(set(chosen)) < len(chosen):
        raise UsageError("--along takes one variable, or two different ones")
    return chosen


def _layers(given: Request, points: Floats, component: int) -> dict[str, Any]:
    """The function, the relaxations and the subtangents at these points, and the bounds."""
    f, box = given.f, given.box
    engine, fixed = f._engine, f._engine.constants(given.constants)
    rows = engine.evaluate("auto", "adjoint", box, fixed, f._check)[0]
    if component >= len(rows):
        raise UsageError(f"there is no output {component}: the function has {len(rows)}")
    evaluator, at = engine.evaluator(box, fixed)[0], rows[component]
    lower, upper = (np.tile(side, (len(points), 1)) for side in (box.lower, box.upper))
    relaxed = evaluator.relax("auto", True, (points, lower, upper))[0][:, component]

    def value(point: Floats) -> float:
        try:
            return engine.original(box._replace(point=point), fixed)[component]
        except (ArithmeticError, ValueError):
            return np.nan

    planes = at[2:4] + (points - box.point) @ at[4:].reshape(2, -1).T
    curves = {"f": np.array(list(map(value, points))), "cv": relaxed[:, 2], "cc": relaxed[:, 3]}
    return curves | {"cv plane": planes[:, 0], "cc plane": planes[:, 1], "at": at[:4]}


def _limits(layers: dict[str, Any]) -> tuple[float, float]:
    shown = np.concatenate([layers[name] for name in ("f", "cv", "cc", "at")])
    finite = shown[np.abs(shown) < 1e300]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    margin = 0.08 * (high - low) or 1.0
    return low - margin, high + margin


def _curves(figure: Figure, x: Floats, point: float, layers: dict[str, Any], label: str) -> None:
    axes = figure.add_subplot(xlabel=label, ylim=_limits(layers))
    axes.plot(x, layers["f"], color=_COLOURS["f"], linewidth=2.2, zorder=3)
    for side, name in enumerate(("cv", "cc")):
        axes.plot(x, layers[name], color=_COLOURS[name], linewidth=1.8)
        axes.plot(x, layers[f"{name} plane"], color=_COLOURS[name], linestyle="--", linewidth=1.1)
        axes.plot([point], [layers["at"][2 + side]], "o", color=_COLOURS[name], zorder=4)
        axes.plot(x[[0, -1]], [layers["at"][side]] * 2, color=_COLOURS["bounds"], linestyle=":")
    axes.spines[["top", "right"]].set_visible(False)


def _surfaces(
    figure: Figure, grid: list[Floats], point: Floats, layers: dict[str, Any], labels: list[str]
) -> None:
    """One panel for each side: three surfaces in one would hide each other."""
    limits, edge = _limits(layers), ([0, 0, -1, -1, 0], [0, -1, -1, 0, 0])
    for side, name in enumerate(("cv", "cc")):
        axes: Any = figure.add_subplot(1, 2, side + 1, projection="3d", computed_zorder=False)
        axes.set(
            xlabel=labels[0],
            ylabel=labels[1],
            zlim=limits,
            title=("convex side", "concave side")[side],
        )
        heights = {key: layers[key].reshape(grid[0].shape) for key in ("f", name, f"{name} plane")}
        plane = heights[f"{name} plane"]
        plane = np.where((limits[0] <= plane) & (plane <= limits[1]), plane, np.nan)
        order = 1 if side else -1  # what is higher is drawn later
        axes.plot_surface(
            *grid,
            heights[name],
            color=_COLOURS[name],
            alpha=0.45,
            linewidth=0,
            shade=False,
            zorder=3 + order,
        )
        axes.plot_wireframe(
            *grid, heights["f"], color=_COLOURS["f"], linewidth=0.6, rstride=2, cstride=2, zorder=3
        )
        axes.plot_wireframe(
            *grid,
            plane,
            color=_COLOURS[name],
            linewidth=0.9,
            linestyle="--",
            rstride=6,
            cstride=6,
            zorder=3 + 2 * order,
        )
        axes.plot(
            grid[0][edge],
            grid[1][edge],
            [layers["at"][side]] * 5,
            color=_COLOURS["bounds"],
            linestyle=":",
        )
        axes.plot(
            *point[:, None],
            [layers["at"][2 + side]],
            "o",
            color=_COLOURS[name],
            markeredgecolor="white",
            zorder=9,
        )
        axes.locator_params(nbins=4)
        axes.view_init(elev=18, azim=-55)


def draw(given: Request, along: str | None, component: int, output: Path) -> None:
    kind = output.suffix.lstrip(".").lower()
    if kind not in ("png", "svg", "pdf", "jpg", "jpeg"):
        raise UsageError(f"{output}: the picture's name must end in .png, .svg, .pdf or .jpg")
    box, labels = given.box, given.f._engine.layout.labels(given.box.shapes)
    chosen = _axes(along, labels)
    if not np.isfinite(box.upper[chosen] - box.lower[chosen]).all():
        raise UsageError("the variables that are drawn need finite bounds")
    count = _CURVE_POINTS if len(chosen) == 1 else _SURFACE_POINTS
    grid = list(np.meshgrid(*(np.linspace(box.lower[k], box.upper[k], count) for k in chosen)))
    points = np.tile(box.point, (grid[0].size, 1))
    points[:, chosen] = np.stack([axis.ravel() for axis in grid], axis=1)
    layers = _layers(given, points, component)
    figure = Figure(figsize=(7.5, 4.4) if len(chosen) == 1 else (10.5, 5.4), layout="constrained")
    if len(chosen) == 1:
        _curves(figure, grid[0], box.point[chosen[0]], layers, labels[chosen[0]])
    else:
        _surfaces(figure, grid, box.point[chosen], layers, [labels[k] for k in chosen])
    keys: list[tuple[str, str, Any]] = [
        ("function", "f", "-"),
        ("cv", "cv", "-"),
        ("cc", "cc", "-"),
        ("subtangents", "bounds", "--"),
        ("interval bounds", "bounds", ":"),
    ]
    handles = [
        Line2D([], [], label=label, color=_COLOURS[colour], linestyle=style)
        for label, colour, style in keys
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)
    sliced = ", the other variables held at the point" if len(chosen) < len(labels) else ""
    figure.suptitle(printable(f"Relaxations of {given.f.__name__}{sliced}"), parse_math=False)
    picture = io.BytesIO()
    figure.savefig(picture, format=kind, dpi=110)
    write_atomically(output, picture.getvalue())
