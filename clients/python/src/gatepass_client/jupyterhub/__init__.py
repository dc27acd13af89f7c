"""Runs JupyterHub's notebooks as Slurm jobs. It needs `gatepass-client[jupyterhub]`.

The hub knows both classes by the name `gatepass`.
"""

from ._authenticator import GatepassAuthenticator
from ._login import UnreachableError
from ._spawner import GatepassSpawner

__all__ = ["GatepassAuthenticator", "GatepassSpawner", "UnreachableError"]
