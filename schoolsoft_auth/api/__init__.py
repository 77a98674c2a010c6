"""The AuthV2 guide's seven JSON routes. A site opts in by including `api.urls`."""
