"""The app's views. Import them from here to subclass them."""

from .account import AccountView
from .base import NonAtomicMixin
from .callback import CallbackView
from .connect import ConnectView
from .login import LoginView, StartView
from .logout import DisconnectView, LogoutView
from .search import SchoolSearchView

__all__ = [
    "AccountView",
    "CallbackView",
    "ConnectView",
    "DisconnectView",
    "LoginView",
    "LogoutView",
    "NonAtomicMixin",
    "SchoolSearchView",
    "StartView",
]
