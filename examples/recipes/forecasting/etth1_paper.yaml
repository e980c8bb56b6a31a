# ETTh1 as the paper has it. Add --train_file ETTh1.csv, and --prediction_length 24, 48, 168, 336 or 720.
target_column_names: [OT]
split_steps: [8640, 2880, 2880]

scaling: none
num_hidden_layers: 3
hidden_size: 128
norm_type: batch
kernel_dropout: 0.2
squash: 0.003

global_batch_size: 50
per_device_train_batch_size: 50
num_train_epochs: 50
learning_rate: 1e-5
kernel_learning_rate: 1e-3
weight_decay: 0.01
