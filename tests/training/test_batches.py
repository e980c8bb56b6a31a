import itertools

from hypothesis import given
from hypothesis import strategies as st

from hf_longconv.training.batches import Sharing, shuffled_steps


@given(rows=st.integers(1, 40), size=st.integers(1, 9), processes=st.integers(1, 7))
def test_processes_take_each_row_once_in_equally_many_batches(rows, size, processes):
    shares = [Sharing(rows, size, process, processes).batches() for process in range(processes)]
    assert sorted(row for batches in shares for batch in batches for row in batch) == list(range(rows))
    assert len(set(map(len, shares))) == 1
    assert max(len(batch) for batches in shares for batch in batches) <= size


def test_each_epoch_is_shuffled_anew_and_a_run_can_start_at_any_step():
    steps = list(itertools.islice(shuffled_steps(10, 0, 4), 5))
    rows = [row for step in steps for row in step]
    assert sorted(rows[:10]) == sorted(rows[10:]) == list(range(10))
    assert rows[:10] != rows[10:]
    assert next(shuffled_steps(10, 0, 4, first=3)) == steps[3]
