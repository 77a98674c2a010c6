from ...site.settings import *

MIDDLEWARE = [
    *MIDDLEWARE[:-1],
    "rollbar.contrib.django.middleware.RollbarNotifierMiddleware",
    MIDDLEWARE[-1],
]
ROLLBAR = {"access_token": "sample", "endpoint": "http://127.0.0.1:9/", "handler": "blocking"}
