"""The demo's URLs."""

from django.contrib import admin
from django.http import HttpResponse
from django.urls import include, path

from . import views

urlpatterns = [
    path("", views.week, name="week"),
    path("news/<int:news_id>/", views.news_item, name="news_item"),
    path("messages/", views.inbox, name="inbox"),
    path("messages/<int:org_id>/<int:message_id>/", views.message, name="message"),
    path("attachments/<int:file_id>/", views.attachment, name="attachment"),
    path("connections/<slug:name>/", views.connection, name="connection"),
    path("connections/", include("schoolsoft_auth.oauth2.urls")),
    path("accounts/", include("schoolsoft_auth.urls")),
    path("api/", include("schoolsoft_auth.api.urls")),
    path("admin/", admin.site.urls),
    path("favicon.ico", lambda request: HttpResponse(status=204)),
]
