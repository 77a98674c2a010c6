"""A small example site that shows a week's lessons and lunches."""
