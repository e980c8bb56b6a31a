# ETTh1, with settings chosen on its validation split.
# Add --train_file ETTh1.csv, and --prediction_length 24, 48, 168, 336 or 720.
target_column_names: [OT]
split_steps: [8640, 2880, 2880]

scaling: last
context_length: 168
num_hidden_layers: 2
hidden_size: 16
kernels_per_feature: 1
norm_type: batch
kernel_dropout: 0.2
squash: 0.003

global_batch_size: 32
per_device_train_batch_size: 32
max_steps: 300
learning_rate: 3e-3
kernel_learning_rate: 1e-3
weight_decay: 0.01
eval_steps: 60
logging_steps: 60
