"""Lets code work with the other processes of a run without importing Accelerate."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

Result = TypeVar("Result")


@dataclasses.dataclass
class Team:
    """This process's place among the processes of a run, and its way to reach them. The default is a lone process."""

    process: int = 0
    processes: int = 1
    gather: Callable[[list[Any]], list[Any]] = list  # returns the lists of all processes, joined in their order
    is_stopping: Callable[[], bool] = bool  # whether the run has been asked to stop; by default never

    def together(self, work: Callable[[], Result], shared: Callable[[Result], Any] = bool) -> tuple[Result, list[Any]]:
        """Runs `work` here while the other processes run theirs. Returns its result, and each one's `shared(result)`.

        If the work fails in one process, all of them raise, so that none is left waiting.
        """
        try:
            result = work()
        except Exception as error:
            self.gather([(None, f"process {self.process} failed: {error}")])
            raise
        parts, failures = zip(*self.gather([(shared(result), None)]), strict=True)
        if failure := next(filter(None, failures), None):
            raise OSError(failure)
        return result, list(parts)
