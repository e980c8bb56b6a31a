# LRA Path-X for a CPU: Pathfinder's curriculum, and then Path-X's images at growing sizes.
task: pathfinder
image_size: 128
grayscale: true
random_flips: true
stretch_kernels: true
max_eval_samples: 2000

block_type: s4
num_hidden_layers: 6
hidden_size: 32
kernels_per_feature: 1
norm_type: batch
bidirectional: true
pooling: mean_max
kernel_length: 2112
kernel_init: local
squash: 0

global_batch_size: 8
per_device_train_batch_size: 8
max_steps: 250
eval_steps: 250
logging_steps: 100
learning_rate: 7e-4
kernel_learning_rate: 2e-5
lr_scheduler_type: linear
warmup_ratio: 0.1
max_grad_norm: 1

earlier_stages:
  # The earlier stages of `pathfinder_small`.
  - dashes: [2]
    stop_at_score: 0.86
    max_steps: 1800
    eval_steps: 200
    max_eval_samples: 600
    min_lr_ratio: 1
    image_size: 32
    stretch_kernels: false
    kernel_length: 132
    squash: 0.001
    global_batch_size: 32
    per_device_train_batch_size: 32
    learning_rate: 5e-3
    kernel_learning_rate: 3e-3
    warmup_ratio: 0.01
  - dashes: [2, 3]
  - dashes: [3, 4]
  - dashes: [4, 5]
  - dashes: [5, 6]
  - dashes: [6, 7]
  - dashes: [7, 8]
  - dashes: [8, 9]
  - dashes: [9, 10]
  - dashes: [10, 11]
  - dashes: [11, 12]
  - dashes: [12, 13]
  # Path-X, shrunk to a quarter of its side, and then to half.
  - dashes: [14]
    drawn_size: 128
    stop_at_score: none
    max_steps: 3000
    eval_steps: 3000
    max_eval_samples: 2000
    min_lr_ratio: 0.05
  - image_size: 64
    stretch_kernels: true
    kernel_length: 528
    squash: 0
    global_batch_size: 16
    per_device_train_batch_size: 16
    max_steps: 500
    learning_rate: 2e-3
    kernel_learning_rate: 2e-4
    warmup_ratio: 0.1
