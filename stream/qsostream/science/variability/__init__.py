"""How a light curve varies: its structure function, its random walk, its shape and its changes."""
