"""What the views, the middleware and the admin share for answering a person. It is private."""
