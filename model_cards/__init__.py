"""The template of a pushed model's card. It is installed as `hf_longconv.model_cards`."""
