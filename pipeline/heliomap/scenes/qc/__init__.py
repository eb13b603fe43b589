"""Quality control of scenes: single images, the scale of their values, and homogeneity."""
