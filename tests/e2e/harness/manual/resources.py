"""The config in docs/operators/resources.md."""

from harness.manual.markdown import Page

PAGE = Page.read("docs/operators/resources.md")


def blocks(site, heading, language):
    """Gives a section's blocks, with the site in place of the manual's example."""
    found = PAGE.section(heading).code(language)
    return [it.replace("https://login.example.org/oauth2", site.oauth2_url) for it in found]
