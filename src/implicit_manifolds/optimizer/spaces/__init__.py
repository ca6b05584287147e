"""One problem as the loop sees it: on an implicit set, a built-in manifold or a product."""
