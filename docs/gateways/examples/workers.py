"""Shares one grant among any number of threads and processes."""

from gatepass_client import FileStore, Keeper


def after_approval(client, grant, grant_file):
    Keeper(client, FileStore(grant_file)).put(grant)


def before_each_login(client, grant_file, key_file):
    Keeper(client, FileStore(grant_file)).ssh("default").write(key_file)
