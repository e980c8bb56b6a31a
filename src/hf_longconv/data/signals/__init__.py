"""Readers of labelled signals: sound, `.ts` files, arrays and tables."""
