"""Numerical methods that know nothing of blurs. All are batched."""
