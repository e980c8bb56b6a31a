"""Random histories of a cache, on every block type, against one plain pass in float64."""

import copy
import random

import pytest
import torch

from hf_longconv import LongConvModel
from support.models import tiny_model, tokens

PIECE = 8
BLOCKS = {
    "hybrid": {"attention_layers": [1]},
    "h3": {"attention_layers": []},
    "gated": {"block_type": "gated"},
    "hyena": {"block_type": "hyena"},
    "s4": {"block_type": "s4"},
}
EDGES = [count * PIECE + offset for count in (1, 2, 5) for offset in (-1, 0, 1, 2, 3)]


class History:
    """Applies each action to a model's cache, and to the plain rows that the cache stands for."""

    def __init__(self, model, rng):
        self.model, self.exact, self.rng, self.cache = model, copy.deepcopy(model).double(), rng, None
        self.ids, self.mask = tokens(2, 0), torch.ones(2, 0, dtype=torch.bool)
        self.furthest = 0

    def feed(self, count, padding=0.0):
        ids, mask = tokens(len(self.ids), count), torch.rand(len(self.ids), count) >= padding
        self.ids, self.mask = torch.cat([self.ids, ids], 1), torch.cat([self.mask, mask], 1)
        output = self.model(ids, self.mask, cache=self.cache, use_cache=True)
        self.cache, self.furthest = output.cache, max(self.furthest, self.ids.shape[1])
        return output.last_hidden_state

    def check(self, states):
        """Each row alone, with no padding. With gradients on, nothing is cut into pieces."""
        for ids, mask, own in zip(self.ids, self.mask, states, strict=True):
            if (new := mask[-len(own) :]).any():
                with torch.inference_mode(False), torch.enable_grad():
                    expected = self.exact(ids[mask][None].clone(), use_cache=False)[0][0, -int(new.sum()) :]
                torch.testing.assert_close(own[new].double(), expected.detach(), atol=2e-4, rtol=0)

    def prefill(self):
        self.check(self.feed(self.rng.choice(EDGES)))

    def pad(self):
        self.check(self.feed(self.rng.choice([1, 3, *EDGES]), padding=0.4))

    def step(self):
        self.check(torch.cat([self.feed(1) for _ in range(self.rng.choice([1, 2, 5, 35]))], 1))

    def crop(self):
        length = self.ids.shape[1]
        most = min(length, self.model.config.kernel_length - (self.furthest - length))
        if count := self.rng.choice([min(1, most), self.rng.randint(0, most), most]):
            self.cache.crop(-count)
            self.ids, self.mask = self.ids[:, :-count], self.mask[:, :-count]

    def reorder(self):
        if self.ids.shape[1]:
            rows = torch.randint(len(self.ids), (self.rng.randint(1, 3),))
            self.cache.reorder_cache(rows)
            self.ids, self.mask = self.ids[rows], self.mask[rows]


@pytest.mark.parametrize("block", BLOCKS)
@pytest.mark.parametrize("kernel_length", [2, 13, 70])
def test_any_history_equals_one_plain_pass(monkeypatch, block, kernel_length):
    monkeypatch.setattr("hf_longconv.fast.pieces.CPU_POSITIONS", PIECE)
    model = tiny_model(LongConvModel, hidden_size=8, num_hidden_layers=2, kernel_length=kernel_length, **BLOCKS[block])
    for seed in range(6):
        history = History(model, rng := random.Random(f"{block} {kernel_length} {seed}"))
        actions = rng.choices(["prefill", "pad", "step", "step", "crop", "crop", "reorder"], k=7)
        for action in ["pad" if seed == 0 else "prefill", "crop", *actions, "step"]:
            with rng.choice([torch.no_grad, torch.inference_mode])():
                getattr(history, action)()


@pytest.mark.parametrize(("prompt", "cropped"), [(20, 5), (1026, 4), (2049, 1500), (5200, 4096)])
@torch.no_grad()
def test_hyena_goes_on_after_a_crop_at_the_real_size_of_pieces(prompt, cropped):
    model = tiny_model(LongConvModel, block_type="hyena", hidden_size=8, num_hidden_layers=1, kernel_length=8192)
    ids = tokens(1, prompt)
    (cache := model(ids).cache).crop(-cropped)
    ids = ids[:, : prompt - cropped + 1]
    torch.testing.assert_close(model(ids[:, -1:], cache=cache)[0], model(ids)[0][:, -1:], atol=1e-4, rtol=0)


@torch.no_grad()
def test_hyena_goes_back_over_4096_tokens_only_if_it_is_recording():
    model = tiny_model(LongConvModel, block_type="hyena", hidden_size=8, num_hidden_layers=1, kernel_length=8192)
    ids = tokens(1, 7000)
    with pytest.raises(ValueError, match="activate_past_recording"):
        (cache := model(ids).cache).crop(-6000)
    cache.reset()
    cache.activate_past_recording()
    model(ids, cache=cache).cache.crop(-6000)
    expected = model(ids[:, :1001])[0][:, -1:]
    torch.testing.assert_close(model(ids[:, 1000:1001], cache=cache)[0], expected, atol=1e-4, rtol=0)
