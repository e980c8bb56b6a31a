"""Stand-ins for a checkpoint's code, which `hub/bundle.py` puts in place of the definitions of the same names.

The package never runs them. They use only public names of torch and of Transformers 4.57 and later.
"""
