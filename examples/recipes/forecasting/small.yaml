# A model that learns in a minute. Add --train_file, and set the two lengths to suit your data.
scaling: last
prediction_length: 24
context_length: 96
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
