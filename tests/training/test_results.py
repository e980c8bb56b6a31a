from types import SimpleNamespace

import pytest

from hf_longconv.training.results import check_nothing_is_replaced, write_results


@pytest.mark.parametrize("trains", [False, True])
def test_only_an_evaluations_results_may_be_written_over(tmp_path, trains):
    task = SimpleNamespace(processor=None, outputs=())
    write_results(tmp_path, {"steps": 0, "data": "reviews"})
    check_nothing_is_replaced(tmp_path, task, trains)
    write_results(tmp_path, {"steps": 10, "data": "reviews"})
    with pytest.raises(FileExistsError, match=r"results\.json"):
        check_nothing_is_replaced(tmp_path, task, trains)
