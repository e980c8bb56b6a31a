"""The Transformers models."""
