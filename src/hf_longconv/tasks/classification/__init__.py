"""Classification and regression of whole rows, for any kind of input."""
