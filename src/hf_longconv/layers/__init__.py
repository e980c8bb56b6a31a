"""Plain torch modules. Nothing here imports Transformers."""
