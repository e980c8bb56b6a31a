"""What the package adds to the plain models: their place in Transformers, and work with other libraries."""
