"""GPT-2 with Butterfly matrices in its MLPs."""
