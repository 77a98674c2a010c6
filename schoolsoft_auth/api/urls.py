"""The URLs of the JSON endpoints."""

from django.urls import path

from . import views

app_name = "schoolsoft_api"
urlpatterns = [
    path("v2/initiate", views.Initiate.as_view(), name="initiate"),
    path("v2/callback", views.Callback.as_view(), name="callback"),
    path("v2/token-refresh", views.Refresh.as_view(), name="token-refresh"),
    path("login", views.Login.as_view(), name="login"),
    path("token", views.Token.as_view(), name="token"),
    path("refresh", views.Refresh.as_view(), name="refresh"),
    path("session", views.Session.as_view(), name="session"),
]
