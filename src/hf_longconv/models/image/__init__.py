"""Images in two dimensions."""
