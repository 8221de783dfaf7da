"""From a PyMC model to Gaussian blocks: the proof, the walls and compiled functions."""
