from django.contrib.auth.models import User

from schoolsoft_auth.backends import SchoolSoftBackend
from schoolsoft_auth.exceptions import NotAllowed


class RosterBackend(SchoolSoftBackend):
    def get_or_create_user(self, identity):
        if identity.subject != "1001":
            raise NotAllowed("Ask the <office>.")
        return User.objects.get(username="local")

    def user_can_connect(self, user):
        return True
