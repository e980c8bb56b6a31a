"""What the library adds to Transformers' `Trainer`, and to any optimiser."""
