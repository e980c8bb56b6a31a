# LRA ListOps in minutes on two cores: on parts of the rows first, and then on whole ones.
task: listops
max_seq_length: 2048

block_type: s4
num_hidden_layers: 4
hidden_size: 32
kernels_per_feature: 1
norm_type: batch
bidirectional: true
kernel_form: recursive
kernel_length: 2048
squash: 0

global_batch_size: 16
per_device_train_batch_size: 16
max_steps: 2000
eval_steps: 1000
logging_steps: 200
learning_rate: 3e-3
kernel_learning_rate: 0.01
max_grad_norm: 1

earlier_stages:
  - subexpression_length: 100
    global_batch_size: 32
    per_device_train_batch_size: 32
    max_steps: 2500
    eval_steps: 2500
    learning_rate: 0.01
    kernel_learning_rate: 0.03
  - subexpression_length: 400
    max_steps: 1500
    eval_steps: 1500
    learning_rate: 5e-3
    kernel_learning_rate: 0.01
