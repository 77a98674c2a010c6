from ...site.settings import *

INSTALLED_APPS = ["unfold", *INSTALLED_APPS, "hijack"]
ROOT_URLCONF = "tests.neighbours.assorted.urls"
HIJACK_PERMISSION_CHECK = f"{ROOT_URLCONF}.may_hijack"
