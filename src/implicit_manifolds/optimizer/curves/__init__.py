"""The paper's steps, along the bound curves (Silmore and Swan, section 4.1)."""
