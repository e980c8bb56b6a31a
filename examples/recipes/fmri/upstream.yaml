# Predicting the next time point. Add --train_file. The paper's text has a rate of 5e-4, and its table this one.
stage: upstream

num_hidden_layers: 4
hidden_size: 768
max_position_embeddings: 100
kernel_length: 100
kernel_init: geometric
kernel_dropout: 0.2
squash: 5e-4

global_batch_size: 512
per_device_train_batch_size: 64
max_steps: 5000
learning_rate: 0.01
kernel_learning_rate: 1e-3
weight_decay: 0.1
eval_steps: 250
