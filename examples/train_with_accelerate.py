"""Trains a new byte-level language model on a text file, in a plain Accelerate loop. Copy it and edit it.

    python train_with_accelerate.py --train_file book.txt --output_dir my-model

For several processes (DDP), start it with `accelerate launch` in place of `python`.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import torch
from accelerate import Accelerator
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset
from transformers import get_cosine_schedule_with_warmup, set_seed

from hf_longconv import LongConvConfig, LongConvForCausalLM, byte_tokenizer, parameter_groups


@torch.no_grad()
def held_out_loss(model: nn.Module, loader: DataLoader[tuple[Tensor, ...]], accelerator: Accelerator) -> float:
    """Returns the mean loss of a token, in nats. Each row counts once, on any number of processes."""
    model.eval()
    row_losses = []
    for (input_ids,) in loader:
        logits = model(input_ids).logits  # (batch, length, vocabulary)
        losses = nn.functional.cross_entropy(logits[:, :-1].mT, input_ids[:, 1:], reduction="none")
        # Accelerate repeats rows to fill the last batches, and this drops the repeats.
        row_losses.append(accelerator.gather_for_metrics(losses.mean(1)))
    return torch.cat(row_losses).mean().item()


def main(argv: Sequence[str] | None = None) -> list[float]:
    """Trains and saves the model, and returns its held-out loss after each epoch."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--train_file", type=Path, required=True, help="UTF-8 text; its last tenth is held out")
    parser.add_argument("--output_dir", type=Path, required=True, help="where to save the model and its tokenizer")
    parser.add_argument("--block_size", type=int, default=128, help="bytes in a row")
    parser.add_argument("--batch_size", type=int, default=16, help="rows in each process's share of a step")
    parser.add_argument("--epochs", type=int, default=3, help="passes over the text")
    parser.add_argument("--use_cpu", action="store_true", help="use the CPU even if there is a GPU")
    options = parser.parse_args(argv)

    accelerator = Accelerator(cpu=options.use_cpu)
    set_seed(0)

    tokenizer = byte_tokenizer()
    tokens = torch.tensor(tokenizer(options.train_file.read_text(encoding="utf-8"), verbose=False)["input_ids"])
    if len(tokens) < 10 * options.block_size:
        parser.error(f"{options.train_file} has {len(tokens):,} bytes, too few for ten rows; lower --block_size")
    blocks = tokens.unfold(0, options.block_size, options.block_size)  # (rows, block_size)
    held_out = len(blocks) // 10
    train_loader = DataLoader(TensorDataset(blocks[:-held_out]), options.batch_size, shuffle=True)
    eval_loader = DataLoader(TensorDataset(blocks[-held_out:]), options.batch_size)

    config = LongConvConfig(
        vocab_size=len(tokenizer),
        hidden_size=128,
        num_hidden_layers=2,
        kernel_length=options.block_size,
        eos_token_id=tokenizer.eos_token_id,
        pad_token_id=tokenizer.pad_token_id,
    )
    model = LongConvForCausalLM(config)
    # The kernels get a learning rate of their own, and no weight decay.
    optimizer = torch.optim.AdamW(parameter_groups(model, weight_decay=0.1, kernel_learning_rate=1e-3), lr=3e-3)
    model, optimizer, train_loader, eval_loader = accelerator.prepare(model, optimizer, train_loader, eval_loader)
    # Counted after `prepare`, which divides the batches among the processes.
    steps = options.epochs * len(train_loader)
    schedule = get_cosine_schedule_with_warmup(optimizer, steps // 10, steps)

    losses = []
    for epoch in range(1, options.epochs + 1):
        model.train()
        for (input_ids,) in train_loader:
            accelerator.backward(model(input_ids, labels=input_ids).loss)  # the model shifts the labels
            accelerator.clip_grad_norm_(model.parameters(), 1.0)
            optimizer.step()
            schedule.step()
            optimizer.zero_grad()
        losses.append(held_out_loss(model, eval_loader, accelerator))
        accelerator.print(f"Epoch {epoch}: held-out loss {losses[-1]:.3f}")

    if accelerator.is_main_process:  # every process has the same weights
        accelerator.unwrap_model(model).save_pretrained(options.output_dir)
        tokenizer.save_pretrained(options.output_dir)
    accelerator.wait_for_everyone()
    accelerator.end_training()
    return losses


if __name__ == "__main__":
    main()
