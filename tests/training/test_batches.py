import itertools

from hypothesis import given
from hypothesis import strategies as st

from hf_longconv.training.batches import Sharing, of_like_sizes, shuffled_steps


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


def test_a_long_row_is_evaluated_apart_from_short_ones():
    sizes = [10, 9, 5000, 11, 10, 12, 4000]
    assert of_like_sizes(sizes, 4) == [[1, 0, 4, 3], [5], [6, 2]]
    assert of_like_sizes(sizes, 32) == [[1, 0, 4, 3, 5], [6, 2]]
