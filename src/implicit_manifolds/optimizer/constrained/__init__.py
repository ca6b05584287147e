"""What all kinds of step on an implicit set share: the set, the cost and the verdict."""
