# The data of `image_small`, for as many steps as take the same time.
task: image
image_size: 32
grayscale: true
validation_split_percentage: 4

block_type: rotary
norm_type: rms
mlp_type: swiglu
bidirectional: true
num_hidden_layers: 3
hidden_size: 32
num_attention_heads: 1
initializer_range: 0.1

global_batch_size: 16
per_device_train_batch_size: 16
max_steps: 1200
eval_steps: 100000
logging_steps: 150
learning_rate: 5e-3
max_grad_norm: 1
