"""The Transformers models, with their configs and image processors."""
