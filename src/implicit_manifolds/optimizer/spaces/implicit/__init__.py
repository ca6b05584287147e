"""A cost on one implicit set.

`models` builds each iterate's model, of the kind that `relay` chooses. `review` questions a run
that is about to end. `space` shows both to the loop.
"""
