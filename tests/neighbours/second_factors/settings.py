from ...site.settings import *

INSTALLED_APPS = [
    *INSTALLED_APPS,
    *("allauth", "allauth.account", "allauth.mfa", "django_otp", "django_otp.plugins.otp_totp"),
]
MIDDLEWARE = [
    *MIDDLEWARE[:-1],
    "django_otp.middleware.OTPMiddleware",
    "allauth.account.middleware.AccountMiddleware",
    MIDDLEWARE[-1],
]
AUTHENTICATION_BACKENDS = [
    "allauth.account.auth_backends.AuthenticationBackend",
    *AUTHENTICATION_BACKENDS,
]
ROOT_URLCONF = "tests.neighbours.second_factors.urls"
ACCOUNT_FORMS = {"reset_password": f"{ROOT_URLCONF}.ResetPasswordForm"}
ACCOUNT_LOGIN_METHODS = {"username", "email"}
ACCOUNT_RATE_LIMITS = False
