"""The URLs of the app's pages. A site includes them under a prefix such as "accounts/"."""

from django.urls import path

from . import views

app_name = "schoolsoft_auth"
urlpatterns = [
    path("login/", views.LoginView.as_view(), name="login"),
    path("account/", views.AccountView.as_view(), name="account"),
    path("logout/", views.LogoutView.as_view(), name="logout"),
    path("disconnect/", views.DisconnectView.as_view(), name="disconnect"),
    path("start/", views.StartView.as_view(), name="start"),
    path("callback/", views.CallbackView.as_view(), name="callback"),
    path("connect/", views.ConnectView.as_view(), name="connect"),
    path("schools/", views.SchoolSearchView.as_view(), name="schools"),
]
