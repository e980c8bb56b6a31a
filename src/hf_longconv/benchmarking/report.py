"""Runs tables of cases within a limit of time. It prints each row as it comes, and keeps them in JSON and a picture."""

import concurrent.futures
import json
import math
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from tqdm.auto import tqdm

from hf_longconv.common.whole_files import replace_text

if TYPE_CHECKING:
    from flashbutterfly.triton.precompiling import CompilerPool

Figures = dict[str, Any]  # what was measured of a case, by name. Those with a `gain` are drawn


class Case(NamedTuple):
    """One row of a table."""

    name: str
    measure: Callable[[], Figures]
    rehearse: Callable[[], object] = bool  # calls the Triton kernels as `measure` will, to learn what to compile


class Table(NamedTuple):
    """Cases that have the same figures."""

    title: str
    columns: Mapping[str, str]  # each heading, with the template that formats its cell from the figures
    cases: Sequence[Case]
    has_mean: bool = False  # of the gains


class Report:
    """The rows measured so far. With a `path`, they are written there as JSON after each, and in the end drawn too."""

    def __init__(self, facts: Figures, path: Path | None, time_limit: float | None) -> None:
        self.facts, self._path, self._start = facts, path, time.monotonic()
        self._deadline = self._start + (time_limit or math.inf)
        self._tables: dict[str, list[Figures]] = {}
        self.failed = self.skipped = 0
        if path is not None:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.with_suffix(".png").unlink(missing_ok=True)  # it shows an earlier run
        self._save()

    def add(self, table: Table, compilers: "CompilerPool | None") -> None:
        """Measures and prints a table's cases, as far as there is time."""
        rows = self._tables[table.title] = []
        if compilers is not None:
            self._compile(table, compilers)
        for case in table.cases:
            if not self._has_time():
                self.skipped += 1
                continue
            if not rows:
                print(f"\n{_line(table.title, *table.columns)}\n|---|{'--:|' * len(table.columns)}", flush=True)
            try:
                figures = case.measure()
                cells = [template.format(**figures) for template in table.columns.values()]
            except Exception as error:  # a case that runs out of memory or fails to compile must not stop the others
                figures, self.failed = {"failure": in_brief(error, 2000)}, self.failed + 1
                cells = [figures["failure"], *[""] * (len(table.columns) - 1)]
            rows.append({"case": case.name, **figures})
            print(_line(case.name, *cells), flush=True)
            self._save()
        if table.has_mean and len(gains := _gains(rows)) == len(table.cases):
            mean = f"**{statistics.geometric_mean(gains.values()):.1f}×**"
            print(_line("Geometric mean", *(mean * (heading == "Gain") for heading in table.columns)), flush=True)

    def finish(self) -> None:
        """Writes the files for the last time, and says what was left out."""
        if self.skipped:
            print(f"\nThe time limit left {self.skipped} of the rows unmeasured.")
        if self._path is not None:
            self._save()
            print(f"\nThe figures are in {self._path}")
            if drawn := {title: gains for title, rows in self._tables.items() if (gains := _gains(rows))}:
                _draw(drawn, self.facts["machine"], picture := self._path.with_suffix(".png"))
                print(f"The gains are drawn in {picture}")

    def _has_time(self) -> bool:
        return time.monotonic() < self._deadline

    def _compile(self, table: Table, compilers: "CompilerPool") -> None:
        """Compiles all that a table needs before any of it is timed, as busy cores would slow the host down."""
        if not (pending := set(compilers.submit(case.rehearse for case in table.cases if self._has_time()))):
            return
        print(f"\nCompiling {len(pending)} GPU kernels in {compilers.processes} processes", flush=True)
        with tqdm(total=len(pending), leave=False, disable=None) as bar:
            while pending and self._has_time():
                done, pending = concurrent.futures.wait(pending, timeout=0.5)
                bar.update(len(done))

    def _save(self) -> None:
        if self._path is not None:
            totals = {"seconds": time.monotonic() - self._start, "failed": self.failed, "skipped": self.skipped}
            replace_text(self._path, json.dumps(self.facts | totals | {"tables": self._tables}, indent=1))


def in_brief(error: Exception, most: int = 200) -> str:
    """Returns an error as a table's cell."""
    return f"{type(error).__name__}: {' '.join(str(error).replace('|', ' ').split())[:most]}"


def _line(*cells: str) -> str:
    return f"| {' | '.join(cells)} |"


def _gains(rows: list[Figures]) -> dict[str, float]:
    return {row["case"]: row["gain"] for row in rows if "gain" in row}


def _draw(tables: dict[str, dict[str, float]], machine: str, path: Path) -> None:
    """Draws a panel for each table, with a bar for each case's gain."""
    from matplotlib.figure import Figure

    heights = [len(gains) + 2 for gains in tables.values()]
    figure = Figure((8, 0.6 + 0.25 * sum(heights)), layout="constrained")
    panels = figure.subplots(len(tables), height_ratios=heights, sharex=True, squeeze=False)[:, 0]
    for axes, (title, gains) in zip(panels, tables.items(), strict=True):
        axes.bar_label(axes.barh(list(gains), list(gains.values())), fmt=" %.1f×")
        axes.axvline(1, color="grey", linewidth=1)
        axes.set_xmargin(0.12)
        axes.invert_yaxis()
        axes.set_title(title, loc="left", fontsize="medium")
    panels[-1].set_xlabel("Speed against torch.fft, or the rival named")
    figure.suptitle(machine, fontsize="medium")
    figure.savefig(path)
