"""Reads text for language models, from files or the Hub, and turns it into blocks of tokens."""
