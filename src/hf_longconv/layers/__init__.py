"""The convolutions, mixers and other torch modules that models are built from. None imports Transformers."""
