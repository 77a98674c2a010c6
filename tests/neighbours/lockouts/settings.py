from ...manual import recipe
from ...site.settings import *

INSTALLED_APPS = [*INSTALLED_APPS, "axes"]
MIDDLEWARE = [*MIDDLEWARE, "axes.middleware.AxesMiddleware"]
exec(recipe("django-axes"))
