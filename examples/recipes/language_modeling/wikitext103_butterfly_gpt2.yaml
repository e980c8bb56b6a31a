# WikiText-103 with GPT-2 small, its MLPs made of Butterfly matrices.
dataset_name: Salesforce/wikitext
dataset_config_name: wikitext-103-raw-v1
block_size: 1024

model_type: butterfly_gpt2
pad_vocab_size_multiple: 8
resid_pdrop: 0

global_batch_size: 512
per_device_train_batch_size: 16
num_train_epochs: 100
learning_rate: 6e-4
butterfly_learning_rate: 1.8e-3  # our choice, from small runs
min_lr_ratio: 0.1
warmup_ratio: 0.01
weight_decay: 0.1
max_grad_norm: 1.0
