"""One Gaussian draw of many coordinates. Read `move.py` first."""
