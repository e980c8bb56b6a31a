"""The subcommands of `hf-longconv`, one module each."""
