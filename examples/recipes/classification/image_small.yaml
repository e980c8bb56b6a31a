# LRA Image in minutes on two cores: grey CIFAR-10 as sequences of pixels.
task: image
dataset_name: uoft-cs/cifar10
image_column_name: img
image_size: 32
grayscale: true
validation_split_percentage: 4

block_type: s4
num_hidden_layers: 4
hidden_size: 32
kernels_per_feature: 1
norm_type: batch
bidirectional: true
kernel_form: decay
kernel_length: 1024
squash: 0

global_batch_size: 32
per_device_train_batch_size: 32
max_steps: 4500
eval_steps: 1500
logging_steps: 150
learning_rate: 0.01
kernel_learning_rate: 0.01
max_grad_norm: 1
