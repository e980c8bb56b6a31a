# Wins back what `hf-longconv convert` takes from GPT-2. Add the converted model, its original as the teacher, and a text.
block_size: 1024
resid_pdrop: 0
embd_pdrop: 0
attn_pdrop: 0

global_batch_size: 1
per_device_train_batch_size: 1
max_steps: 400
learning_rate: 4e-4
butterfly_learning_rate: 1.2e-3
lr_scheduler_type: linear
warmup_ratio: 0.03
weight_decay: 0
max_grad_norm: 1
logging_steps: 20
eval_steps: 100
max_eval_tokens: 4096
