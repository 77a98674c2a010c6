from ...site.settings import *

INSTALLED_APPS = [*INSTALLED_APPS, "taggit", "wagtail"]
INSTALLED_APPS += [
    f"wagtail.{name}" for name in ("admin", "users", "images", "documents", "search")
]
ROOT_URLCONF = "tests.neighbours.cms.urls"
WAGTAIL_SITE_NAME, WAGTAILADMIN_BASE_URL = "Sample", "http://testserver"
