import os

os.environ.setdefault("DATABASE_URL", "postgres://postgres@127.0.0.1:5432/postgres")

from ...site.settings import *

DATABASES = {"default": DATABASES["default"] | {"ENGINE": "django_tenants.postgresql_backend"}}
DATABASE_ROUTERS = ["django_tenants.routers.TenantSyncRouter"]
# Install the apps in the public schema too, so that one primary key can mean two different users.
TENANT_APPS = INSTALLED_APPS
SHARED_APPS = INSTALLED_APPS = ["django_tenants", "tests.neighbours.tenants", *TENANT_APPS]
TENANT_MODEL, TENANT_DOMAIN_MODEL = "tenants.Customer", "tenants.Domain"
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
MIDDLEWARE = ["django_tenants.middleware.main.TenantMainMiddleware", *MIDDLEWARE]
