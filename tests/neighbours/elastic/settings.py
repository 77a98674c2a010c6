from ...site.settings import *

INSTALLED_APPS = [*INSTALLED_APPS, "elasticapm.contrib.django"]
ELASTIC_APM = {
    "SERVICE_NAME": "sample",
    "SERVER_URL": "http://127.0.0.1:9",
    "TRANSPORT_CLASS": "tests.neighbours.elastic.memory.Memory",
    "CLOUD_PROVIDER": "none",
    "CENTRAL_CONFIG": False,
    "METRICS_INTERVAL": "0ms",
    "SERVER_VERSION": "8.0.0",
}
