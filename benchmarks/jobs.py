"""The Celery application for the soak test."""

import os

from celery import Celery
from django.contrib.auth import get_user_model
from django.db import transaction

app = Celery(broker=os.environ["CACHE_URL"], backend=os.environ["CACHE_URL"])
prefix = {"global_keyprefix": os.environ["SOAK_PREFIX"]}
app.conf.update(broker_transport_options=prefix, result_backend_transport_options=prefix)


@app.task
def fetch_lunch(pk):
    """Fetch the lunch menu in a transaction that is rolled back. Return the HTTP status."""
    from schoolsoft_auth.client import client_for
    from schoolsoft_auth.exceptions import SchoolSoftError

    client = client_for(get_user_model().objects.get(pk=pk))
    try:
        with transaction.atomic():
            response = client.api.get("eva/api/v1/schools/1/lunchmenu/12")
            transaction.set_rollback(True)
    except SchoolSoftError as error:
        return error.status
    return response.status_code
