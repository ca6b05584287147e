"""What a run tries when its steps stop doing any good, or seem to have arrived.

A remedy does one of three jobs: `steps` changes the kind of step, `derivatives` refines the
derivatives, and `curvature` and `confirmation` certify a minimum. `table` puts them in order.
"""
