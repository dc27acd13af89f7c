"""For a server that reads only the system's roots."""

import shutil

# XRootD will not run as root, so the second namespace makes the caller look like nobody.
SCRIPT = """
mount --bind "$1" /etc/ssl/certs && mount --bind "$2" /mnt && shift 2 &&
exec unshare --map-user=65534 --map-group=65534 "$@"
"""


def trusting(site, folder):
    """Gives the start of a command that finds the site's CA among the roots, and `folder` at /mnt.

    The system's own files stay as they are.
    """
    roots = folder / "roots"
    roots.mkdir(parents=True)
    shutil.copyfile(site.ca, roots / "ca-certificates.crt")
    return ["unshare", "--map-root-user", "--mount", "sh", "-c", SCRIPT, "-", roots, folder]
