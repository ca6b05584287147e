"""Checks that users run on their own derivatives and subclasses."""
