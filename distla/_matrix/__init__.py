"""A matrix as rectangles that can be read: one reader a format, and views."""
