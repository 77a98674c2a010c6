"""JSON endpoints for mobile and single-page apps. A site opts in by including `api.urls`."""
