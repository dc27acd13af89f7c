"""Hosts, containers and pods for the files in deploy/."""
