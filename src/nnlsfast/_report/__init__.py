"""What a result says of itself: a paragraph for a methods section, and a figure."""
