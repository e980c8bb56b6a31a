"""The model that convolves images in two dimensions, and the image processors."""
