"""A made-up directory, served over SCIM, for `syncstead start --demo`."""
