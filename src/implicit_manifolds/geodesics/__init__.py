"""The geometry of a set beyond one step: geodesics, distances, means and samples.

All of it works on many points at once. `rows` evaluates the constraints so, `surface` gives their
tangent spaces, and `metrics` a user's metric on those.

On a small set, `collocation` finds one piece of a geodesic, and `paths` whole ones. On any set,
`integration` follows geodesics and `relaxation` joins points by them, with projections alone.
`shortest` decides which other ways to try: the `detours` over a chord, or `shooting` in every
direction. It leaves a path that an inequality blocks to `path_search`. `sampling` tunes the chains
that `hamiltonian` moves, and thins them once `mixing` finds that they agree.
"""
