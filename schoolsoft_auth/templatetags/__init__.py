"""The template tags that the app's own pages use."""
