"""The model that classifies signals and sound, and its feature extractor."""
