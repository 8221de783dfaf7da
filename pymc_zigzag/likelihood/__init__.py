"""Each row's likelihood, with its latents integrated out."""
