from django.urls import path
from rest_framework.decorators import api_view, permission_classes
from rest_framework.permissions import IsAuthenticated
from rest_framework.response import Response

from ...manual import code_in
from ...site import urls
from . import guide


@api_view()
def own_data(request):
    return Response(request.user.get_full_name())


@api_view()
@permission_classes([IsAuthenticated])
def own_permissions(request):
    return Response(request.user.get_full_name())


@api_view()
def unmarked_lunch(request):
    return Response(request.schoolsoft.api.get_json(urls.LUNCH))


exec(code_in("docs/how-to/calling.md", "Django REST framework")[0], views := {"__name__": "views"})
urlpatterns = [
    path("app/me/", own_data),
    path("app/permissions/", own_permissions),
    path("app/lunch/", views["lunch"]),
    path("app/unmarked/", unmarked_lunch),
    *urls.urlpatterns,
]
exec(guide.URLS, {"urlpatterns": urlpatterns})
