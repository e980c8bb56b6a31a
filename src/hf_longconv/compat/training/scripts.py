"""Moved to `hf_longconv.commands.train`."""

from hf_longconv.commands.train import run_script
