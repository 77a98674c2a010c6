import os

from ...manual import recipe
from ...site.settings import *

INSTALLED_APPS = [*INSTALLED_APPS, "cacheops"]
CACHEOPS_REDIS = os.environ.get("CACHE_URL", "redis://127.0.0.1:6379/0")
exec(recipe("Query caches"))
CACHEOPS_PREFIX = lambda query: f"schoolsoft-test-{os.getpid()}:"  # noqa: E731
