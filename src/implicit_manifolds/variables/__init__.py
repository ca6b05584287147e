"""The one layer between the user's variables and the flat real vector that all else works on.

A `Form` converts points, vectors and functions. That of one real array converts next to nothing.
"""
