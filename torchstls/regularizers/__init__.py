"""Regularizers R(x) = f(Lx): a simple function f of the responses to a stencil L."""
