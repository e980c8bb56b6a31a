"""What training needs beyond the ecosystem's own parts."""
