"""Writes what a saved model needs on the Hub: its own copy of the code, and a card."""
