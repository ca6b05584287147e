"""How an answer moves with the data: `sensitivity`, and the layers that rest on it."""
