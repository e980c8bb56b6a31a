"""The modules that users' copies of `examples/` import from `hf_longconv.training`, under their old names."""
