"""What is solved, and how a point is judged.

Every front door builds one `Problem`: a base manifold, a cost, rows and a box. The rows are stacked
into one function g, and each has a slack, g(x) - s = 0, which is fixed for an equality. What
remains is a box on w = (x, s). An `Iterate` holds all that is known at one point, and `Optimality`
is the one test of success. The numbers that decide an ending stand in `tolerances`.
"""
