# The data and the curriculum of `listops_small`, for as many steps as take the same time.
task: listops
max_seq_length: 2048

block_type: rotary
norm_type: rms
mlp_type: swiglu
bidirectional: true
num_hidden_layers: 3
hidden_size: 32
num_attention_heads: 2
initializer_range: 0.1

global_batch_size: 16
per_device_train_batch_size: 16
max_steps: 420
eval_steps: 100000
logging_steps: 100
learning_rate: 1.5e-3
max_grad_norm: 1

earlier_stages:
  - subexpression_length: 100
    global_batch_size: 32
    per_device_train_batch_size: 32
    max_steps: 1000
    learning_rate: 1.5e-3
  - subexpression_length: 400
    max_steps: 300
    learning_rate: 1.5e-3
