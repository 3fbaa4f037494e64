"""A network, trained by gradient descent."""
