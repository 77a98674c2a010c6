from ...site.settings import *
from . import guide

ROOT_URLCONF = "tests.neighbours.phone_apps.urls"
guide.create_app()
exec(guide.SETTINGS)
