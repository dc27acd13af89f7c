"""python-social-auth, set up and called as in Galaxy's galaxy/authnz/psa_authnz.py."""

from xml.etree import ElementTree

from social_core.actions import do_auth, do_complete
from social_core.pipeline import DEFAULT_AUTH_PIPELINE
from social_core.tests.models import TestStorage, TestUserSocialAuth, User
from social_core.tests.strategy import TestStrategy

from harness.gateways.oauth1 import query
from harness.manual.recipe import Recipe
from harness.process import free_port

BACKEND = "social_core.backends.open_id_connect.OpenIdConnectAuth"


class Galaxy:
    """The library's own strategy and storage for tests stand in for Galaxy's database."""

    def __init__(self, site):
        # Nothing listens there, but a refusal must not send the test to another machine.
        recipe = Recipe(site, "Galaxy", f"https://localhost:{free_port()}")
        self.client = recipe.client
        provider, setters = recipe.blocks("xml")
        provider = {child.tag: child.text for child in ElementTree.fromstring(provider)}
        self.redirect_uri = provider["redirect_uri"]
        settings = {
            "AUTHENTICATION_BACKENDS": [BACKEND],
            "PIPELINE": DEFAULT_AUTH_PIPELINE,
            "AUTH_EXTRA_ARGUMENTS": {"access_type": "offline"},
            "LOGIN_REDIRECT_URL": "/",
            "VERIFY_SSL": site.ca,
            "REQUESTS_TIMEOUT": 70,
            "KEY": provider["client_id"],
            "SECRET": provider["client_secret"],
            "OIDC_ENDPOINT": provider["oidc_endpoint"],
            "SCOPE": provider["extra_scopes"].split(","),
        }
        for setter in ElementTree.fromstring(f"<OIDC>{setters}</OIDC>"):
            value = setter.get("Value")
            value = value == "True" if setter.get("Type") == "bool" else value
            settings[f"SOCIAL_AUTH_{setter.get('Property')}"] = value
        User.reset_cache()
        TestUserSocialAuth.reset_cache()
        self.strategy = TestStrategy(TestStorage)
        self.strategy.set_settings(settings)

    def authenticate(self):
        """Gives the URL for the browser."""
        return do_auth(self._backend()).url

    def callback(self, returned):
        """Gives the record that ties the user to their tokens."""
        backend, signed_in = self._backend(), []
        self.strategy.set_request_data(query(returned), backend)
        do_complete(backend, login=lambda _backend, _user, social: signed_in.append(social))
        [social] = signed_in
        return social

    def _backend(self):
        return self.strategy.get_backend("oidc", self.redirect_uri)
