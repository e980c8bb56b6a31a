# Decoding events. Add --train_file, and the upstream run as --model_name_or_path.
# The paper's text has a rate of 5e-5, and its table this one.
stage: downstream

kernel_dropout: 0.2
squash: 5e-5

global_batch_size: 256
per_device_train_batch_size: 64
max_steps: 1000
learning_rate: 0.01
kernel_learning_rate: 1e-3
weight_decay: 0.1
eval_steps: 50
