# LRA Pathfinder for a CPU, on paths that grow from 2 dashes to 14.
task: pathfinder
image_size: 32
grayscale: true
random_flips: true
max_eval_samples: 5000

block_type: s4
num_hidden_layers: 6
hidden_size: 32
kernels_per_feature: 1
norm_type: batch
bidirectional: true
pooling: mean_max
kernel_length: 132
kernel_init: local
squash: 0.001

global_batch_size: 64
per_device_train_batch_size: 64
max_steps: 6000
eval_steps: 3000
logging_steps: 100
learning_rate: 5e-3
kernel_learning_rate: 3e-3
lr_scheduler_type: linear
warmup_ratio: 0.01
max_grad_norm: 1

# A stage ends once it scores 86%: with less, the model goes on before it has learned to follow a path. Each keeps the
# longest paths of the stage before, so the task changes gradually.
earlier_stages:
  - dashes: [2]
    stop_at_score: 0.86
    max_steps: 1800
    eval_steps: 200
    max_eval_samples: 600
    min_lr_ratio: 1
    global_batch_size: 32
    per_device_train_batch_size: 32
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
