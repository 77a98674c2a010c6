"""The test site, with a page that works for both pupils and guardians."""

from django.http import HttpResponse
from django.urls import path

from schoolsoft_auth.decorators import schoolsoft_required

from ..site import urls


def week(request):
    """Return the name of the pupil's teaching group, which shows whose lessons were fetched."""
    role = "parent" if request.schoolsoft.children else "student"
    lessons = request.schoolsoft.web.get(f"rest-api/{role}/calendar/lessons/week/12").json()
    return HttpResponse(lessons[0]["teachingGroup"], content_type="text/plain")


urlpatterns = [
    path("week/", schoolsoft_required(week)),
    # Without the decorator, the refresh happens inside the view's transaction.
    path("unmarked/week/", week),
    path("user/", lambda request: HttpResponse(request.user.pk or "")),
    *urls.urlpatterns,
]
