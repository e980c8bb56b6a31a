# A model that learns in minutes on two cores. Add the data, and `kernel_length` if its sequences are not 1,024 long.
block_type: s4
num_hidden_layers: 4
hidden_size: 64
kernels_per_feature: 1
norm_type: layer
prenorm: false
kernel_length: 1024
kernel_init: local
kernel_dropout: 0.2
squash: 0

global_batch_size: 16
per_device_train_batch_size: 16
max_steps: 1500
learning_rate: 0.01
kernel_learning_rate: 1e-3
weight_decay: 0.05
