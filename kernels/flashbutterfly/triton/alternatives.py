"""Lists the plans that the planner passed over for a call, so that they can be timed beside its own."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from flashbutterfly.triton import planner
from flashbutterfly.triton.calls import Call
from flashbutterfly.triton.planner import Direct, Outer, Plan, Problem
from flashbutterfly.triton.tiles import RUN, Tile

_SIDES = (16, 32, 64, 128)  # of an inner tile
_SIZES = (256, 512, 1024, 2048, 4096)  # of a window or a chunk, in complex points
_MOST_WARPS = 8

Alternatives = Iterator[tuple[str, Plan | Direct]]  # each with what differs from the planner's


def alternatives(call: Call, capability: int) -> dict[str, Plan | Direct]:
    """Returns the planner's plan and then those that differ from it in one choice, each by a description."""
    plan, problem = call.plan_for(capability), planner.problem_of(call.operands, call.grads is not None, capability)
    found: dict[Plan | Direct, str]
    if isinstance(plan, Direct):
        found = {plan: f"direct sums; {_in_words(plan.tile)}"}
        others = [(_in_words(tile), plan._replace(tile=tile)) for tile in _like(plan.tile)]
        choices = [*others, *_methods(problem)]
    else:
        shares, steps = _shares_and_steps(call, plan)
        found = {plan: f"{_method_in_words(plan)}; {_in_words(plan.inner)}; shares {shares}"}
        counts = {min(steps, max(1, round(shares * factor))) for factor in (1 / 4, 1 / 2, 2, 4)} - {shares}
        sharing = [(f"shares {count}", plan._replace(shares=count)) for count in sorted(counts) if plan.inner.loops]
        choices = [*_inner_tiles(plan), *sharing, *_methods(problem), *_outer_tiles(plan)]
    for description, other in choices:
        found.setdefault(other, description)
    return {description: other for other, description in found.items()}


def _inner_tiles(plan: Plan) -> Alternatives:
    """Yields the tile's other shapes and numbers of warps, and the other place for its tables."""
    tile = plan.inner
    shapes = [(rows, tile.values // rows) for rows in _SIDES if tile.values // rows in _SIDES]
    tiles = [dataclasses.replace(tile, rows=rows, runs=columns // RUN, warps=rows // 16) for rows, columns in shapes]
    for other in (*tiles, *_with_other_warps(tile), dataclasses.replace(tile, resident=not tile.resident)):
        yield _in_words(other), plan._replace(inner=other)


def _methods(problem: Problem) -> Alternatives:
    """Yields windows of each size that the kernel fits, and passes over the whole row with chunks of each size."""
    for size in _SIZES:
        if sum(problem.margins) <= size < problem.size:
            plan = Plan(planner.inner_tile(size, problem), margins=problem.margins)
            yield _method_in_words(plan), plan
        plan = planner.in_passes(problem, problem.size, min(size, problem.size))
        yield _method_in_words(plan), plan


def _outer_tiles(plan: Plan) -> Alternatives:
    """Yields other tiles for the first outer pass, if there is one."""
    for radix, tile in plan.outer[:1]:
        for other in _like(tile):
            if plan.size % (other.rows * other.width) == 0:
                yield f"outer {_in_words(other)}", plan._replace(outer=(Outer(radix, other), *plan.outer[1:]))


def _like(tile: Tile) -> list[Tile]:
    """Returns the tiles of half and twice the width, and of half and twice the warps."""
    widths = [dataclasses.replace(tile, runs=runs) for runs in (tile.runs // 2, tile.runs * 2) if runs]
    return [*widths, *_with_other_warps(tile)]


def _with_other_warps(tile: Tile) -> list[Tile]:
    return [dataclasses.replace(tile, warps=n) for n in (tile.warps // 2, tile.warps * 2) if 1 <= n <= _MOST_WARPS]


def _shares_and_steps(call: Call, plan: Plan) -> tuple[int, int]:
    launched: list[dict[str, Any]] = []
    call.run(plan, lambda _, __, arguments: launched.append(arguments))
    return next((arguments["shares"], arguments["steps"]) for arguments in launched if "steps" in arguments)


def _method_in_words(plan: Plan) -> str:
    if plan.margins:
        return f"window {plan.size}"
    return f"passes {' × '.join(map(str, (*plan.radices, plan.inner.values)))}" if plan.outer else "one pass"


def _in_words(tile: Tile) -> str:
    return f"tile {tile.rows} × {tile.columns}, warps {tile.warps}{', resident' * tile.resident}"
