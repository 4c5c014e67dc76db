"""The Riesz representer v(x) = L K(·, x) of a functional, and its norm."""
