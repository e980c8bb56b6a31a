"""`LongConvTrainer`, a subclass of Transformers' `Trainer`, and the parameter groups that suit any optimiser."""
