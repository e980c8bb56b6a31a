import json

import pytest

from hf_longconv.data.byte_level import byte_tokenizer
from support.models import tiny_model

lm_eval = pytest.importorskip("lm_eval", reason="needs the `harness` extra")


@pytest.mark.slow
def test_scores_are_the_same_at_any_batch_size(tmp_path):
    tiny_model(vocab_size=257, pad_token_id=256, eos_token_id=256).save_pretrained(tmp_path)
    byte_tokenizer().save_pretrained(tmp_path)
    rows = [
        {"question": "Count: " + "1 " * size, "choices": ["one", "several"], "answer": size % 2} for size in range(9)
    ]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    common = {
        "dataset_path": "json",
        "dataset_kwargs": {"data_files": {"test": str(tmp_path / "rows.jsonl")}},
        "test_split": "test",
        "doc_to_text": "question",
    }
    tasks = [
        {"task": "choose", "output_type": "multiple_choice", "doc_to_choice": "choices", "doc_to_target": "answer"},
        {"task": "score", "output_type": "loglikelihood_rolling", "doc_to_target": "question"},
        {"task": "write", "doc_to_target": "question", "generation_kwargs": {"until": ["\n"], "max_gen_toks": 8}},
    ]

    def responses(batch_size):
        results = lm_eval.simple_evaluate(
            "hf", {"pretrained": str(tmp_path)}, [common | task for task in tasks], batch_size=batch_size, device="cpu"
        )
        samples = {name: [sample["filtered_resps"] for sample in task] for name, task in results["samples"].items()}
        scores = [score for choices in samples["choose"] for score, _ in choices] + [s for (s,) in samples["score"]]
        return scores, samples["write"]

    (scores, texts), (batched_scores, batched_texts) = responses(1), responses(4)
    assert len(scores) == 27
    assert batched_scores == pytest.approx(scores, abs=1e-3)
    assert batched_texts == texts
