"""Fit a model of any family but the normal, by Laplace's approximation or by quadrature.

"The Laplace engine" in docs/derivations.md has the algebra. All but the crossed terms can take a first axis for the
members of a cohort.
"""
