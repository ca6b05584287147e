"""The user's c, d and bounds, checked and in slack form.

All constraint rows are stacked into one function g, and each row has a slack: g(x) - s = 0. The
slack of an equality is fixed. What remains is a box on w = (x, s).
"""
