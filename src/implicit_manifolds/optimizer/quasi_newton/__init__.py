"""Steps without second derivatives.

`secant` decides which functions go without them and learns their curvature, by one of the
`updates`. On a small problem, `model` then takes each step from a quadratic program.
"""
