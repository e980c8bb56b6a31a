"""Long-convolution models: configuration, body and heads."""
