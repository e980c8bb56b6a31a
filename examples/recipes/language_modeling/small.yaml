# A model that learns your text in minutes on two cores. Add the data.
tokenizer_name: bytes
block_size: 256

model_type: longconv
hidden_size: 128
num_hidden_layers: 4

global_batch_size: 16
max_steps: 600
learning_rate: 3e-3
kernel_learning_rate: 1e-3
weight_decay: 0.1
max_grad_norm: 1.0
logging_steps: 20
eval_steps: 200
max_eval_tokens: 131072
