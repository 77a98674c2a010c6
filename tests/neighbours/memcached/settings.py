from ...site.settings import *

# Each test starts a server, and changes LOCATION to its port.
CACHES = {
    "default": {
        "BACKEND": "django.core.cache.backends.memcached.PyMemcacheCache",
        "LOCATION": "127.0.0.1:9",
    }
}
