"""Subclasses of ImplicitManifold that exploit a structure, through the documented hooks."""
