"""Stand-ins, for the faults and lies that no real server can be made to show."""
