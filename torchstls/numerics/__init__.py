"""Numerical methods that know nothing of blurs. All are batched, and none reads a value from the device."""
