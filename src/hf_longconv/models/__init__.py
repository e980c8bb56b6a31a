"""The models, in plain torch. A checkpoint carries these very files, so they import nothing else of this package.

Start at `modeling_longconv.py`.
"""
