"""One draw: momentum, the no-U-turn tree and tuning."""
