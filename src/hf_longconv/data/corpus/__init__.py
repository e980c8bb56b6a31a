"""Text for language models: files or a Hub id in, blocks of tokens out."""
