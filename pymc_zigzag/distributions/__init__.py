"""Model parts whose latents are truncated Gaussians."""
