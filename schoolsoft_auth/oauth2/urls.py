"""The URLs for connecting and disconnecting an OAuth 2.0 provider."""

from django.urls import path

from . import views

app_name = "schoolsoft_oauth2"
urlpatterns = [
    path("<slug:name>/connect/", views.ConnectView.as_view(), name="connect"),
    path("<slug:name>/callback/", views.CallbackView.as_view(), name="callback"),
    path("<slug:name>/disconnect/", views.DisconnectView.as_view(), name="disconnect"),
]
