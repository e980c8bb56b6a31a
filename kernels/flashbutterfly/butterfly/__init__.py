"""The product with one factor of a Butterfly matrix."""

from flashbutterfly.butterfly.product import block_product

__all__ = ["block_product"]
