"""The geometry of a set beyond one step: geodesics, distances, means and samples.

All of it works on many points at once. `rows` evaluates the constraints so, and `surface` gives
their tangent spaces. `collocation` finds one piece of a geodesic, and `paths` whole ones.
`shortest` takes a geodesic where that is surely the shortest path, and otherwise asks
`path_search`, which gives the solver a path to shorten. `sampling` tunes and thins the chains that
`hamiltonian` moves.
"""
