"""Picks transform sizes that factor into small radices."""

# Other products of 3 and 5 would save a few points and cost more passes.
_ODD_FACTORS = (1, 3, 5, 9, 15)


def fast_size(at_least: int, multiple_of: int) -> int:
    """Returns the smallest size from `at_least` up that is `multiple_of` × a power of two × a small odd factor."""
    bases = (multiple_of * odd for odd in _ODD_FACTORS)
    return min(base << ((at_least - 1) // base).bit_length() for base in bases)
