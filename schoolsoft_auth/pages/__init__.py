"""Private helpers for the app's pages: error responses, their wording, and the pages' URLs."""
