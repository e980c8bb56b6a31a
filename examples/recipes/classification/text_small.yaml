# LRA Text in minutes on two cores: IMDB reviews as bytes, at first in short windows.
task: text
dataset_name: stanfordnlp/imdb
max_seq_length: 4096
validation_split_percentage: 5

block_type: s4
num_hidden_layers: 2
hidden_size: 64
kernels_per_feature: 1
norm_type: batch
bidirectional: true
kernel_form: decay
kernel_length: 4096
squash: 0

global_batch_size: 16
per_device_train_batch_size: 16
max_steps: 300
eval_steps: 300
logging_steps: 100
learning_rate: 5e-4
kernel_learning_rate: 1e-3
weight_decay: 0.1
max_grad_norm: 1

earlier_stages:
  - random_window: 512
    global_batch_size: 32
    per_device_train_batch_size: 32
    max_steps: 3000
    eval_steps: 3000
    learning_rate: 0.01
    kernel_learning_rate: 0.03
    min_lr_ratio: 0.05
