"""How Newton's equation on the curves is solved, apart from plain projected CG."""
