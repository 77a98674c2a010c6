from ...site.settings import *

INSTALLED_APPS = [*INSTALLED_APPS, "auditlog", "easyaudit"]
AUDITLOG_INCLUDE_ALL_MODELS = True
AUDITLOG_EXCLUDE_TRACKING_MODELS = ["easyaudit"]
DJANGO_EASY_AUDIT_UNREGISTERED_CLASSES_EXTRA = ["auditlog.LogEntry"]
